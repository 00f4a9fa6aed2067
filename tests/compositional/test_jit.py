"""The compiled step against the kernel's: every stored number must have the same bits."""

import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import qcore
from qcore._tape import Compiled, Graph, MachineCode, Op, Recurrence
from qcore._tape.backends import machine_code
from qcore.compositional import Problem, Tuner, examples, minimize
from qcore.compositional._streaming import stream
from tests.compositional import exact

METHODS = {
    "adaptive": {},
    "scgd": {"step": 3, "margin": 0.01, "cap": 0.5},
    "nasa": {"beta": 30, "a": 0.7, "b": 1.5},
    "asa": {"beta": 30, "a": 2},
}
DOMAINS = [
    qcore.Box([0, -np.inf, 0.2], [0.5, np.inf, 0.2]),
    qcore.Simplex(3),
    qcore.Ball([0, 0, 0], 1),
    qcore.Polyhedron([[1, 2, 0], [0, 1, 1]], [1, 0.5]),
]


def nearest(domain=DOMAINS[0], outer=lambda x, y: y @ y, **options):
    return Problem(lambda x, xi: x[:2] - xi, outer, [stats.uniform(0, 2)] * 2, domain, **options)


class Counted(MachineCode):
    """A loop that counts the steps which it keeps."""

    kept = 0
    KIND = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_size_t] * 5)

    def __init__(self, loop):
        super().__init__(loop)
        run = self.KIND(self.address)

        def counted(*arguments):
            good = run(*arguments)
            Counted.kept += good * arguments[2]
            return good

        self.counted = self.KIND(counted)
        self.address = ctypes.cast(self.counted, ctypes.c_void_p).value


def assert_same_bits(monkeypatch, problem, **options):
    rows, states = problem._noise.draw(6000, 1), []
    monkeypatch.setattr(stream, "MachineCode", Counted)
    monkeypatch.setattr(Counted, "kept", 0)
    for setting in "0", "1":
        monkeypatch.setenv("QCORE_JIT", setting)
        tuner = Tuner(problem, rng=1, **options)
        for part in np.split(rows, [700, 701]):
            tuner.update(part)
        states.append(tuner._state)
        assert Counted.kept > states[0]["step"] / 3 if setting == "1" else not Counted.kept
    for name, value in states[0].items():
        assert_array_equal(states[1][name], value, name)


@pytest.mark.parametrize("name", exact.KNOWN)
@pytest.mark.parametrize("method", ["adaptive", "scgd"])
def test_the_examples(compiling, monkeypatch, name, method):
    assert_same_bits(monkeypatch, getattr(examples, name)(), method=method, **METHODS[method])


@pytest.mark.parametrize("domain", DOMAINS, ids=lambda domain: type(domain).__name__)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_every_set(compiling, monkeypatch, domain, method):
    samples = 6000 if isinstance(domain, qcore.Box | qcore.Ball) else None
    assert_same_bits(
        monkeypatch, nearest(domain), method=method, samples=samples, **METHODS[method]
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_random_outer_function(compiling, monkeypatch, method):
    problem = nearest(outer=lambda x, y, zeta: zeta @ y + x @ x, outer_noise=[stats.uniform()] * 2)
    assert_same_bits(monkeypatch, problem, method=method, **METHODS[method])


@pytest.mark.parametrize(
    "op", [Op.SELECT, *(op for op in Op if op >= Op.ADD)], ids=lambda op: op.name
)
def test_each_operation_on_awkward_numbers(compiling, op):
    """A loop keeps only finite results, so each result is also asked what it is."""
    graph = Graph()
    (a, b), do = graph.columns(2), graph.apply
    outputs = []
    for other in [b, graph.constant(0.5)] if op < Op.NEGATIVE else [0]:
        result = do(op, a, other, graph.constant(7) if op == Op.SELECT else 0)
        finite = do(Op.LESS, do(Op.ABSOLUTE, result), graph.constant(np.inf))
        outputs += [
            do(Op.SELECT, finite, result),
            do(Op.LESS, result),
            do(Op.EQUAL, result, result),
        ]
    program, turn = Compiled(graph, outputs, 0, "one"), Recurrence()
    turn.read("out", len(outputs))
    turn.write("out", turn.run(program, [], turn.row(0, 2)))
    code, out = MachineCode(turn.loop()), np.zeros(len(outputs))
    numbers = [0, 1, -2.5, 0.3, 1e-310, 1e308, np.inf, -np.inf, np.nan]
    for row in np.array([(a, b) for a in numbers for b in numbers]):
        arrays, table = np.array([out.ctypes.data]), np.array([row.ctypes.data, 1, 2, 1])
        assert Counted.KIND(code.address)(arrays.ctypes.data, table.ctypes.data, 1, 0, 0)
        assert_array_equal(out, program(np.zeros(0), row[None]), str(row))


@pytest.mark.parametrize("method", METHODS)
def test_a_row_that_is_not_finite_fails_at_the_same_step(compiling, monkeypatch, method):
    problem = Problem(lambda x, xi: x * np.log(xi), lambda x, y: y, [2], qcore.Box(0, 1))
    rows, messages = np.full(3000, 2.0), set()
    rows[2345] = 0
    for setting in "0", "1":
        monkeypatch.setenv("QCORE_JIT", setting)
        with pytest.raises(ValueError, match="not finite at step 2,3") as error:
            Tuner(problem, method=method).update(rows)
        messages.add(str(error.value))
    assert len(messages) == len(compiling) == 1


def test_a_run_that_is_interrupted_resumes_on_the_other_path(compiling, monkeypatch, tmp_path):
    def interrupt(result):
        if result.nit > 5000:
            raise KeyboardInterrupt

    monkeypatch.setattr("qcore._run.session._OWN_TASK", 0)
    options = {"samples": 20_000, "method": "nasa", "rng": 1}
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: minimize(nearest(), **options).to_dict(), range(2))
    with pytest.raises(KeyboardInterrupt):
        minimize(nearest(), checkpoint=tmp_path / "run", callback=interrupt, **options)
    monkeypatch.setenv("QCORE_JIT", "0")
    assert minimize(nearest(), checkpoint=tmp_path / "run", **options).to_dict() == first == second
    assert len(compiling) == 3


def test_only_a_long_run_compiles(compiling, monkeypatch):
    monkeypatch.setattr(stream, "_COMPILED_STEPS", 1000)
    tuner = Tuner(nearest(), method="nasa")
    tuner.update(np.ones((900, 2)))
    minimize(nearest(), method="nasa", samples=900, rng=1)
    minimize(nearest(), method="nasa", samples=9000, batch=2, rng=1)
    assert not compiling
    tuner.update(np.ones((900, 2)))
    minimize(nearest(), method="nasa", samples=1100, rng=1)
    assert len(compiling) == 2
    assert qcore.show_config()["jit"] is True


def test_without_llvmlite_the_kernel_runs(compiling, monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(machine_code, "_llvm", machine_code._llvm.__wrapped__)
    assert qcore.show_config()["jit"] is False
    assert minimize(nearest(), method="nasa", samples=2000, rng=1).x[0] == pytest.approx(0.5)
    assert not compiling
