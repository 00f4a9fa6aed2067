"""Stochastic approximation: one batch of rows a step, with running estimates of the inner means.

search          a run on drawn rows, for `minimize`
stream          a method at work on any rows, with the tail average that is its answer
state           what a stream stores
method          `Method`, the interface; `methods` lists them by name
adaptive        AdaGrad on an augmented Lagrangian
scgd            stochastic compositional gradient descent, with constraints
nasa            nested averaged stochastic approximation, and its one-level form ASA
step_sequence   the step sizes of those two
oracle          the programs that a step runs
turn            a step on the tape, for the extra `jit`
shortfall       a test that the steps did not stop short of a minimum

Each method's kernel is csrc/compositional/<method>.pxi.
"""
