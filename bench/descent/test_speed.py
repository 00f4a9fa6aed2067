"""Network flow: speed against CVXPY, accuracy, and growth with the graph."""

import time

import numpy as np
import pytest

from bench.descent import networks
from qcore import descent

TOPOLOGIES = ["sndlib/germany50", "backbone/world"]

# CVXPY sometimes doubts its last digits. Every answer is checked here anyway.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def with_qcore(case):
    return descent.exact(descent.FlowNetwork(*case)).fun


def with_cvxpy(case, uptime=None):
    """The least cost and the prices. Clarabel is the quickest of its solvers for these cones."""
    cp = pytest.importorskip("cvxpy")
    uptime, incidence = case.uptime() if uptime is None else uptime, case.incidence()
    flows = cp.Variable(len(uptime))
    constraints = [incidence @ cp.multiply(uptime, flows) == case.supply]
    if case.capacity is not None:
        constraints.append(abs(incidence) @ cp.multiply(uptime, cp.abs(flows)) <= case.capacity)
    scaled = cp.multiply(case.gamma, flows)
    cost = uptime @ (cp.exp(scaled) + cp.exp(-scaled)) + 2 * (1 - uptime).sum()
    return cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL"), constraints[0].dual_value


@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize("name", TOPOLOGIES)
def test_exact(raced, installed, name, capped):
    """Each builds its problem from the same arrays, and solves it."""
    pytest.importorskip("topohub")
    case = networks.topology(name, capped)
    contenders = {"qcore": (lambda: with_qcore(case), 1)}
    if installed("cvxpy"):
        contenders["CVXPY"] = lambda: with_cvxpy(case)[0], 1
    label = name.split("/")[1] + ", with capacities" * capped
    rounds = 4 if len(case.edges) > 1000 else 20
    costs = raced("Network flow: the exact solution", label, contenders, unit="call", rounds=rounds)
    best = descent.exact(case.network())
    assert best.tolls.mean.any() == capped
    for cost in costs.values():
        assert cost == pytest.approx(-case.dual(best.x), rel=1e-7)


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_the_default_reaches_the_sample_optimum(record, peak_memory, name):
    pytest.importorskip("topohub")
    case, samples = networks.topology(name), 10_000
    start = time.perf_counter()
    network = case.network()
    best = descent.minimize(network, samples=samples, rng=1)
    seconds = time.perf_counter() - start

    uptime, supply = 0, 0  # the same samples, averaged here and solved by the peer
    for chunk, first in enumerate(range(0, samples, network._source.chunk)):
        up, rows = (values[: samples - first] for values in network._source.rows(1, 0, chunk))
        uptime += (up[:, case.edges[:, 0]] & up[:, case.edges[:, 1]]).sum(axis=0) / samples
        supply += rows.sum(axis=0) / samples
    _, prices = with_cvxpy(case._replace(supply=supply - supply.mean()), uptime)
    least = descent.exact(network).fun
    gaps = case.dual(np.array([best.x, prices])) + least
    swept = descent.minimize(network, samples=2000, mode="cyclic", rng=1)
    lagging, polished = case.dual(np.array([swept.history["x"][-1], swept.x])) + least
    assert gaps[0] == pytest.approx(gaps[1], rel=0.02)
    megabytes = peak_memory(
        "from bench.descent.networks import descent, topology\n"
        f"descent.minimize(topology({name!r}).network(), samples={samples}, rng=1)"
    )
    row = {"graph": name.split("/")[1], "seconds": seconds, "peak MB": megabytes}
    row["gap over the sample optimum's"] = gaps[0] / gaps[1]
    row["the same for cyclic sweeps, 2,000 samples"] = lagging / polished
    record("Network flow: from 10,000 samples, with error bars", row)


@pytest.mark.parametrize("size", [1024, 10_000, 100_000])
@pytest.mark.parametrize("shape", ["grid", "expander"])
def test_growth(record, peak_memory, tmp_path, shape, size):
    megabytes = peak_memory(f"""
import pathlib, time
from bench.descent.networks import descent, {shape}
network = {shape}({size}).network()
start = time.perf_counter()
assert descent.exact(network).success
middle = time.perf_counter()
assert descent.minimize(network, samples=256, rng=1).success
figures = len(network.edges), middle - start, time.perf_counter() - middle
pathlib.Path({str(tmp_path / "figures")!r}).write_text(" ".join(map(str, figures)))
""")
    edges, exact, sampled = map(float, (tmp_path / "figures").read_text().split())
    row = {"graph": shape, "nodes": size, "edges": int(edges), "peak MB": megabytes}
    row["exact, µs per edge"] = 1e6 * exact / edges
    row["256 samples with error bars, µs per edge"] = 1e6 * sampled / edges
    record("Network flow: growth", row)
