"""Randomness in, error bars out.

In: `laws`, the `samplers` that kernels draw them with, rows of `noise`, and `seeds`. Out: the
`moments` of independent lanes, `cross_fitting` on observed rows, their `dependence` in time, heavy
`tails`, and the `estimate`.
"""
