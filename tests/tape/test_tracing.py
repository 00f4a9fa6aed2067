"""Tapes against NumPy itself, and their derivatives against central differences."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

from qcore._run.fingerprint import fingerprint
from qcore._sets import Box
from qcore._tape import Traced, take, trace
from qcore._tape.graph.operations import UFUNCS, Op
from qcore._tape.tracing import ufuncs

FREE = Box([-np.inf] * 3, np.inf)
X = np.array([0.31, 0.57, 0.83])
ROWS = np.random.default_rng(1).uniform(0.1, 0.9, (75, 3))
MATRIX = np.arange(12.0).reshape(4, 3) - 4


def tape(function, x=X, row=ROWS[0]):
    traced = trace(function, "f", [x], row, FREE)
    assert isinstance(traced, Traced)
    return traced


def plain(function, x, rows):
    return np.array([np.ravel(function(x.copy(), row.copy())) for row in rows], dtype=float)


def central(function, x, step=1e-6):
    return np.stack([function(x + h) - function(x - h) for h in step * np.eye(3)], -1) / (2 * step)


def agree(function, x=X, rows=ROWS):
    """Every way of running the tape, and two orders of derivatives."""
    traced, expected = tape(function, x, rows[0]), plain(function, x, rows)
    m, close = traced.size, {"rtol": 1e-10, "atol": 1e-11}
    assert_allclose(traced.each(x, rows), expected, **close)
    assert_allclose(traced.program(one=True)(x, rows[3:4]), expected[3], **close)
    second = traced.program(2)(x, rows)
    assert_allclose(second[:m], expected.mean(0), **close)
    assert_allclose(traced.program(2).over(np.asfortranarray(rows))(x), second, **close)
    assert_allclose(traced.each(x, rows, 2).mean(0), second, rtol=1e-8, atol=1e-9)
    assert_allclose(
        traced.program(2, one=True)(x, rows[3:4]), traced.each(x, rows, 2)[3], rtol=1e-8, atol=1e-9
    )
    slopes = central(lambda z: plain(function, z, rows[:9]).mean(0), x)
    bends = central(lambda z: traced.program(1)(z, rows[:9])[m:], x)
    found = traced.program(2)(x, rows[:9])
    assert_allclose(found[m : 4 * m], slopes.ravel(), rtol=1e-5, atol=1e-6)
    assert_allclose(found[4 * m :], bends.ravel(), rtol=1e-5, atol=1e-5)


def in_place(x, xi):
    out = np.zeros_like(x)
    view = out[1:]
    view += x[:2] * xi[0]
    out[0] = first = x[2]
    total = first
    total += 1
    x *= 2
    return np.concatenate([out, x, [first, total]])


ARRAYS = [
    lambda x, xi: np.concatenate([x * xi, x * xi**2, 2 / (x * xi), xi / x, 2.0**x, x**-2]),
    lambda x, xi: MATRIX @ x + (xi @ MATRIX.T) * (x @ xi),
    lambda x, xi: np.outer(x, xi) @ np.diag(x) @ np.eye(3)[None],
    lambda x, xi: np.stack([x, xi], axis=1).T.reshape(3, 2)[::-1, 0],
    lambda x, xi: np.vstack([x, xi, [1, 2, 3]]).sum(axis=0, keepdims=True).squeeze(),
    lambda x, xi: [x.sum(), xi.prod() * x.max(), np.mean(x * xi), (x * xi).min(), 4.0],
    lambda x, xi: np.array([x[0] * xi[1], np.exp(x[1]), x[2]]) * xi,
    lambda x, xi: np.log(np.array([x[0] + xi[1], x[1]])),
    lambda x, xi: [np.var(x * xi), np.std(x + xi, ddof=1), sum(x), np.average(x, weights=xi)],
    lambda x, xi: [np.linalg.norm(x - xi, order) for order in (None, 1, 2, 3, np.inf)],
    lambda x, xi: np.linalg.norm(np.outer(x, xi), axis=1),
    lambda x, xi: np.clip(x * xi, 0.2, [0.3, 0.4, 0.5]) + x.clip(max=0.5) + np.clip(0.5, x, 1),
    lambda x, xi: np.where((x > xi) & ~(xi < 0.3) | (x >= 0.8), x**3, -xi),
    lambda x, xi: ((x > xi) + (xi > 0.5)) * x + (x > xi).sum() + np.any(xi > 0.8) + (x < xi).all(),
    lambda x, xi: np.hstack([np.cumsum(x * xi), np.cumprod(x), np.diff(x**2), np.roll(x, 1)]),
    lambda x, xi: np.einsum("i,j,ij->j", x, xi, MATRIX[:3]) + np.dot(x, xi) + np.polyval(xi, x),
    lambda x, xi: np.sort(np.append(x, xi)) * np.tile(x, 2),
    lambda x, xi: np.interp(x + xi, [0.5, 1, 1.5], [3, 1, 2]),
    lambda x, xi: np.select([xi < 0.3, xi < 0.6], [x, x**2], 7),
    lambda x, xi: [np.logaddexp.reduce(x * xi), np.logaddexp(x[0], x[0] ** 1), np.hypot(*x[:2])],
    lambda x, xi: special.ndtr(x - xi) + special.xlogy(xi, x) + special.log_expit(x * xi),
    lambda x, xi: np.sign(xi - 0.5) * np.ceil(5 * xi) * x + (7 * xi) // 2 + np.round(xi, 1),
    lambda x, xi: np.log2(x) + np.log10(xi) + np.exp2(x) + np.square(x) + special.logit(x),
    lambda x, xi: x[(3 * xi).astype(int)] ** 2 + np.outer(x, x)[1, (-3 * xi).astype(int)],
    lambda x, xi: np.outer(x, xi)[np.arange(3), (3 * xi).astype(int)],
    lambda x, xi: take(MATRIX, np.floor(4 * xi)) @ x + take(x, np.floor(3 * xi[0])),
    in_place,
]


@pytest.mark.parametrize("function", ARRAYS)
def test_array_operations(function):
    agree(function)


@pytest.mark.parametrize("op", UFUNCS, ids=lambda op: op.name)
def test_each_operation_inside_its_domain(op):
    ufunc, shift = UFUNCS[op], float(op == Op.ARCCOSH)
    agree(lambda x, xi: 1.0 * ufunc(*(x * xi + shift, x[::-1] + xi / 9)[: ufunc.nin]))


@pytest.mark.parametrize("op", UFUNCS, ids=lambda op: op.name)
def test_each_operation_on_extreme_numbers(op):
    ufunc = UFUNCS[op]
    odd = [0, 1, -1, -2.5, 5e-324, 1e-20, 1e308, 709.5, -745, np.inf, -np.inf, np.nan]
    rows = np.array([(a, b) for a in odd for b in odd])
    traced = tape(lambda x, xi: ufunc(*xi[: ufunc.nin]), row=np.array([0.5, 0.5]))
    with np.errstate(all="ignore"):
        expected = ufunc(*rows.T[: ufunc.nin]).astype(float)
    assert_allclose(traced.each(X, rows)[:, 0], expected, rtol=1e-12, atol=1e-300)
    scalar = [traced.program(one=True)(X, row[None])[0] for row in rows]
    assert_allclose(scalar, expected, rtol=1e-12, atol=1e-300)


BOUNDED = [np.sin, np.tanh, special.expit, np.negative, lambda a: np.log1p(a * a), np.arctan]
JOINS = [np.add, np.subtract, np.multiply, lambda a, b: a / (2 + np.cos(b)), np.logaddexp]
LEAVES = st.sampled_from([0.0, 1.0, -1.0, 0.7, *[(k, i) for k in (0, 1) for i in range(3)] * 2])
TREES = st.recursive(
    LEAVES,
    lambda tree: (
        st.tuples(st.sampled_from(BOUNDED), tree) | st.tuples(st.sampled_from(JOINS), tree, tree)
    ),
    max_leaves=12,
)


def value_of(tree, *arguments):
    if isinstance(tree, float):
        return tree
    if isinstance(tree[0], int):
        return arguments[tree[0]][tree[1]]
    return tree[0](*(value_of(branch, *arguments) for branch in tree[1:]))


@given(st.lists(TREES, min_size=1, max_size=3), st.integers(4, 75))
def test_random_expressions(trees, count):
    agree(lambda x, xi: [value_of(tree, x, xi) for tree in trees], rows=ROWS[:count])


def test_the_branch_not_taken_cannot_spoil_a_derivative():
    traced = tape(lambda x, xi: np.where(x > 0, xi * np.log(x), 2 * x).sum())
    x = np.array([0.0, -1.0, 2.0])
    assert_allclose(traced.program(1)(x, ROWS)[1:], [2, 2, ROWS[:, 2].mean() / 2])
    squared = tape(lambda x, xi: np.linalg.norm(x) ** 2).program(1)(np.zeros(3), ROWS)
    assert_array_equal(squared, 0)


def test_a_clipped_variable_can_leave_its_bound():
    assert tape(lambda x, xi: np.maximum(0, x[0])).program(1)(np.zeros(3), ROWS)[1] == 1


@pytest.mark.parametrize("index", [3, -4, 0.5, 1e300, np.nan])
def test_a_bad_index_gives_nan(index):
    traced = tape(lambda x, xi: [x[xi[0]], take([1, 2, 3], xi[0])], row=np.ones(1))
    assert np.isnan(traced.each(X, np.array([[index]], float))).all()
    assert np.isnan(traced.program(one=True)(X, np.array([[index]], float))).all()


def test_shared_and_dead_work_is_removed():
    def wasteful(x, xi):
        np.sin(x * xi).sum()
        return np.exp(x[0] * xi[0]) + np.exp(xi[0] * x[0]) + 0 * np.cos(x[1])

    before = tape(wasteful).program(one=True).code.before
    assert before.end - before.first == 3


def test_means_that_do_not_depend_on_the_point_are_computed_once():
    program = tape(lambda x, xi: np.sum((x * xi) ** 2 + xi / x)).program(2)
    assert len(program._split[1].body) == 0


def test_block_derivatives_are_part_of_the_whole():
    traced = tape(lambda x, xi: np.exp(x @ xi))
    whole, block = traced.program(2)(X, ROWS), traced.program(2, [2, 0])(X, ROWS)
    assert_allclose(block[1:3], whole[[3, 1]])
    assert_allclose(block[3:].reshape(2, 2), whole[4:].reshape(3, 3)[np.ix_([2, 0], [2, 0])])


def test_many_points_at_once():
    function = ARRAYS[1]
    assert_allclose(tape(function).at(ROWS, ROWS[0]), [function(x, ROWS[0]) for x in ROWS])


def test_a_long_array_is_averaged_in_parts():
    rows = np.random.default_rng(2).random((400_001, 3))
    traced = tape(lambda x, xi: np.exp(np.outer(x, xi) * xi) + np.log(x + xi[:, None]))
    assert traced.program(1).cost * len(rows) > 3e7
    assert_allclose(traced.program(1)(X, rows), traced.each(X, rows, 1).mean(0), rtol=1e-10)


def test_a_sparse_matrix_may_stand_on_the_right():
    agree(lambda x, xi: (x * xi) @ sparse.csr_array(MATRIX.T))


def test_a_tape_pickles_and_is_known_by_its_contents():
    traced = tape(lambda x, xi: 2 * x * xi)
    copy = pickle.loads(pickle.dumps(traced))
    assert_array_equal(copy.program(1)(X, ROWS), traced.program(1)(X, ROWS))
    assert fingerprint(copy) == fingerprint(tape(lambda y, row: 2 * y * row))
    assert fingerprint(copy) != fingerprint(tape(lambda x, xi: 3 * x * xi))


def test_every_kernel_gives_the_same_bits(on_every_kernel):
    code = """
import numpy as np
from scipy.special import expit
from qcore._sets import Box
from qcore._tape import trace
rows, x = np.random.default_rng(1).random((1003, 3)), np.array([0.3, 0.5, 0.8])
f = lambda x, xi: np.log1p(x * xi) * expit(x - xi) + np.minimum(x, xi) ** 0.5 + np.exp(x @ xi)
print(trace(f, "f", [x], rows[0], Box(x, x)).program(2)(x, rows).tobytes().hex())
"""
    assert len(set(on_every_kernel(code))) == 1


def one_of_two(which):
    def function(x, xi):
        pair = np.zeros_like(x), np.zeros_like(x)
        pair[0][0] = x[0]
        return pair[which]

    return function


def test_different_functions_have_different_fingerprints():
    twins = [
        *map(one_of_two, (0, 1)),
        *(lambda x, xi, k=k: x[k] for k in (0, 1, slice(1), slice(1, None), [0, 1])),
        *(lambda x, xi, k=k: x[np.ones(3, k)] for k in (bool, int)),
        *(lambda x, xi, k=k: [*x, *xi][k] for k in (0, 1, 3)),
        *(lambda x, xi, k=k: np.outer(x, xi).sum(axis=k) for k in (0, 1)),
        *(lambda x, xi, k=k: take([1, k], np.floor(xi)) for k in (2, 3)),
        *(lambda x, xi, k=k: np.where(x > k, 1, x) for k in (100, 101)),
        *(lambda x, xi, k=k: np.split(x, 3)[k] for k in (0, 1)),
        *(lambda x, xi, k=k: np.apply_along_axis(lambda v: v * k, 0, x) for k in (2, 3)),
        *(lambda x, xi, k=k: np.array([x[0], k]) * xi[0] for k in (2, 3)),
        *(lambda x, xi, k=k: [x[0], k] for k in (2, 3)),
    ]
    assert len({fingerprint(tape(function)) for function in twins + ARRAYS}) == len(twins + ARRAYS)


def test_a_fingerprint_does_not_depend_on_how_a_call_is_broken_down(monkeypatch):
    def function(x, xi):
        return np.hypot(x, xi)

    before = tape(function)
    monkeypatch.setitem(ufuncs._COMPOSITES, "hypot", lambda a, b: a * np.sqrt(1 + (b / a) ** 2))
    assert tape(function)._graph.nodes != before._graph.nodes
    assert fingerprint(tape(function)) == fingerprint(before)


@pytest.mark.parametrize(
    ("function", "smooth"),
    [
        (lambda x, xi: np.logaddexp(0, x @ xi), True),
        (lambda x, xi: np.logaddexp.reduce(x * xi) - special.log_expit(x), True),
        (lambda x, xi: special.xlogy(x, x) * abs(xi), True),
        (lambda x, xi: np.logaddexp(abs(x), xi), False),
        (lambda x, xi: np.logaddexp(x, xi) + np.where(x < xi, xi, x), False),
    ],
)
def test_only_real_kinks_count(function, smooth):
    assert tape(function).smooth == smooth


def test_an_entropy_is_steep_at_zero():
    found = tape(lambda x, xi: special.xlogy(x, x).sum()).program(1)(np.array([0.0, 1, 1]), ROWS)
    assert_array_equal(found, [0, -np.inf, 1, 1])
