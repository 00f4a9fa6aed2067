"""Small dense linear algebra on traced arrays. An n by n matrix takes about n^3 operations."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qcore._tape.tracing.tracer import lift, seamless

# exp(A) is the 2^16-th power of a Taylor polynomial of degree 12. While the norm of A is below
# 2^14, that omits less than 4^-13 / 13! = 2e-18; beyond, the result is NaN.
_SQUARINGS, _DEGREE = 16, 12


def _size(matrix: Any) -> int:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise TypeError(f"a tape holds one square matrix at a time, not the shape {matrix.shape}")
    matrix.graph.reserve(len(matrix) ** 3)
    return len(matrix)


def _eliminate(rows: Any) -> tuple[Any, Any]:
    """Gaussian elimination with partial pivoting, in which a choice of rows is a `where`.

    Return the rows, now upper triangular with a positive diagonal, and the determinant's sign.
    """
    rows = rows.copy()
    sign: Any = lift(rows.graph, 1.0)
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap, upper, lower = abs(rows[k, k]) < abs(rows[i, k]), rows[k, k:], rows[i, k:]
            rows[k, k:], rows[i, k:] = np.where(swap, lower, upper), np.where(swap, upper, lower)
            sign = np.where(swap, -sign, sign)
        turn = np.where(rows[k, k] < 0, -1.0, 1.0)
        rows[k, k:], sign = turn * rows[k, k:], turn * sign
        # A column of zeros stays, and makes the determinant 0.
        factors = rows[k + 1 :, k] / np.where(rows[k, k] == 0, 1.0, rows[k, k])
        rows[k + 1 :, k + 1 :] = rows[k + 1 :, k + 1 :] - factors[:, None] * rows[k, k + 1 :]
    return rows, sign


@seamless
def _solution(a: Any, b: Any) -> Any:
    n = _size(a)
    rows, sign = _eliminate(np.concatenate([a, b], axis=1))
    x = rows[:, n:]
    for k in reversed(range(n)):
        x[k] = (x[k] - rows[k, k + 1 : n] @ x[k + 1 :]) / rows[k, k]
    # This changes no bit, and makes the sign a divisor: where it turns, the solution has a pole.
    return x * sign / sign


def _solve(a: Any, b: Any) -> Any:
    b = lift(a.graph, b)
    if b.ndim > 2 or len(b) != len(a):
        raise TypeError(f"a tape cannot solve for the shapes {a.shape} and {b.shape}")
    return _solution(a, b.reshape(len(b), -1)).reshape(b.shape)


def _inv(a: Any) -> Any:
    return _solve(a, np.eye(_size(a)))


@seamless
def _det(a: Any) -> Any:
    _size(a)
    rows, sign = _eliminate(a)
    return sign * np.prod(np.diagonal(rows))


@seamless
def _log_determinant(a: Any) -> Any:
    _size(a)
    return np.sum(np.log(np.diagonal(_eliminate(a)[0])))


def _cholesky(a: Any, *, upper: bool = False) -> Any:
    """NaN where the matrix is not positive definite."""
    if upper:
        return _cholesky(a.T).T
    factor = np.zeros_like(a, dtype=float)
    for k in range(_size(a)):
        column = a[k:, k] - factor[k:, :k] @ factor[k, :k]
        factor[k:, k] = column / np.sqrt(column[0])
    return factor


def _matrix_power(a: Any, n: int) -> Any:
    if n < 0:
        return _matrix_power(_inv(a), -n)
    if n < 2:
        return a if n else lift(a.graph, np.eye(_size(a)))
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


@seamless
def expm(a: Any) -> Any:
    """By scaling and squaring, of exp - 1 so that small entries keep their digits."""
    small, one = a / 2**_SQUARINGS, np.eye(_size(a))
    less_one = small / _DEGREE
    for k in range(_DEGREE - 1, 0, -1):
        less_one = small @ (one + less_one) / k
    for _ in range(_SQUARINGS):
        less_one = less_one @ less_one + 2 * less_one
    return np.where(abs(small).sum(axis=1).max() < 1 / 4, one + less_one, np.nan)


#: By their names in numpy.linalg. The first argument is a traced array.
LINEAR_ALGEBRA: dict[str, Callable[..., Any]] = {
    "solve": _solve,
    "inv": _inv,
    "det": _det,
    "slogdet": lambda a: [np.sign(_det(a)), _log_determinant(a)],
    "cholesky": _cholesky,
    "matrix_power": _matrix_power,
}
