"""The three examples of Ghadimi, Ruszczyński and Wang."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._sets import Box
from qcore._tape import take
from qcore._types import Floats
from qcore.compositional._example_noise import ExampleNoise
from qcore.compositional._problem import Problem

# Chosen, so that the functions fit on a tape.
_MAX_SIZE = 200  # rows of a matrix
_MAX_STATES, _MAX_FEATURES = 2000, 50


def _cosines(points: int, waves: int) -> Floats:
    return np.cos(np.pi * np.outer(np.arange(points) + 0.5, np.arange(waves)) / points)


def variational_inequality(
    *, matrix: ArrayLike | None = None, offset: ArrayLike | None = None, noise: float = 0.5
) -> Problem:
    """Find x in the unit cube at which the mean of the field ``offset - matrix @ x`` points out.

    The objective is the regularised gap, which is 0 at a solution and positive elsewhere.

    `matrix` is square; by default it has 2 on the diagonal, 1 just above and -1 just below.
    `offset` is -0.25, 1, 1.5, 2, 1.75 by default. Every entry of both has normal `noise` of that
    standard deviation.
    """
    b = check.array([-0.25, 1, 1.5, 2, 1.75] if offset is None else offset, "offset")
    n, sigma = (
        check.count(len(b), "offset's length", high=_MAX_SIZE),
        check.number(noise, "noise", low=0),
    )
    banded = 2 * np.eye(n) + np.eye(n, k=1) - np.eye(n, k=-1)
    a = check.array(banded if matrix is None else matrix, "matrix", ndim=2)
    if a.shape != (n, n):
        raise ValueError(f"matrix must be {n} by {n}, to match offset, not {a.shape}")

    def gap(x: Any, y: Any) -> Any:
        move = np.clip(x + y, 0, 1) - x
        return y @ move - move @ move / 2

    return Problem(
        inner=lambda x, xi: b + sigma * xi[:n] - (a + sigma * xi[n:].reshape(n, n)) @ x,
        outer=gap,
        noise=ExampleNoise.of("normals", n + n * n),
        domain=Box(np.zeros(n), 1),
    )


def policy_evaluation(
    *,
    states: int = 20,
    features: int = 4,
    discount: float = 0.9,
    moves: ArrayLike = (0.3, 0.5, 0.2),
    reward: ArrayLike | None = None,
    bound: float = 10,
) -> Problem:
    """Fit the value function of a random walk, by the least sketched Bellman residual.

    The walk has `states` states, and the sketch adds up the residuals of neighbouring pairs.
    `moves` holds the chances of a step up, a step down and a return to state 0. Each state has a
    `reward`, by default a tenth of its number, and `discount` lies from 0 to 1. `x` holds the
    weights of `features` cosines, none of them larger in size than `bound`.
    """
    states = check.count(states, "states", high=_MAX_STATES)
    basis = _cosines(states, check.count(features, "features", high=min(states, _MAX_FEATURES)))
    gamma = check.number(discount, "discount", low=0, high=1)
    earned = check.array(
        np.arange(states) / 10 if reward is None else reward, "reward", size=states
    )
    sketch = np.repeat(np.eye((states + 1) // 2), 2, axis=1)[:, :states] / np.sqrt(2)
    limit = np.full(basis.shape[1], check.number(bound, "bound", low=0, infinite=True))
    return Problem(
        inner=lambda x, ahead: sketch @ (basis @ x - earned - gamma * take(basis, ahead) @ x),
        outer=lambda x, y: y @ y,
        noise=ExampleNoise.of("successors", states, check.shares(moves, "moves", size=3)),
        domain=Box(-limit, limit),
        x0=np.zeros(len(limit)),
    )


def low_rank(
    *, matrix: ArrayLike | None = None, rank: int = 2, noise: float = 0.5, bound: float = 2
) -> Problem:
    """Approximate the mean of a random matrix by ``U @ V.T``, where `x` is U and then V, by rows.

    The optimum is not unique, so compare the product or the objective.

    `matrix` is the mean; by default it is 6 by 6, with singular values 4, 2, 1, 1/2, 1/4 and 1/8.
    Every entry has normal `noise` of that standard deviation. U and V have `rank` columns, and no
    entry larger in size than `bound`.
    """
    waves = _cosines(6, 6) / np.linalg.norm(_cosines(6, 6), axis=0)
    default = waves * 2.0 ** (2 - np.arange(6)) @ waves[:, ::-1].T
    mean = check.array(default if matrix is None else matrix, "matrix", ndim=2)
    check.count(max(mean.shape), "matrix's longer side", high=_MAX_SIZE)
    rank, sigma = (
        check.count(rank, "rank", high=min(mean.shape)),
        check.number(noise, "noise", low=0),
    )
    start = np.vstack([np.eye(size, rank) / 2 for size in mean.shape]).ravel()
    limit = np.full(len(start), check.number(bound, "bound", low=0, infinite=True))

    def residual(x: Any, xi: Any) -> Any:
        u, v = np.split(x.reshape(-1, rank), [len(mean)])
        return mean + sigma * xi.reshape(mean.shape) - u @ v.T

    return Problem(
        inner=residual,
        outer=lambda x, y: y @ y,
        noise=ExampleNoise.of("normals", mean.size),
        domain=Box(-limit, limit),
        x0=start,
    )
