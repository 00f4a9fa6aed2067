"""The gradient of f(x, E g(x)), which is df/dx + df/dy E dg/dx."""

from qcore._types import Floats


def chain(inner: Floats, outer: Floats, n: int) -> tuple[Floats, Floats]:
    """Join the first-order results of the two functions: the values, and their Jacobian in x.

    Results may be stacked along a first axis.
    """
    stack, means = inner.shape[:-1], inner.shape[-1] // (1 + n)
    size = outer.shape[-1] // (1 + n + means)
    partial = outer[..., size:].reshape(*stack, size, -1)
    through = partial[..., n:] @ inner[..., means:].reshape(*stack, means, n)
    return outer[..., :size], partial[..., :n] + through
