"""Network flow: the statistical limit, standby, and coverage, for dependent rows too."""

import numpy as np
import pytest

from bench.descent import networks
from qcore import Box, descent
from tests.processes import PROCESSES


@pytest.mark.parametrize("mode", ["cyclic", "random", "jacobi", "southwell"])
def test_every_mode_reaches_the_statistical_limit(record, mode):
    row = {"mode": mode}
    for capped in (False, True):
        case = networks.ten_nodes(capped)
        network, scaled = case.network(), []
        least = descent.exact(network).fun
        for seed in range(40):
            history = descent.minimize(network, samples=4000, mode=mode, rng=seed).history
            late = history["step"] >= 400
            scaled.append(np.mean(history["step"][late] * (case.dual(history["x"][late]) + least)))
        ratio = np.mean(scaled) / networks.GAP_CONSTANT[capped]
        row["with capacities" if capped else "without"] = ratio
        assert ratio < 1.5
    record("Network flow: mean gap over its limit c/k before the polish, ten nodes, 40 seeds", row)


def test_standby_saves_updates(record):
    network = networks.ten_nodes(True).network()
    runs = [descent.minimize(network, samples=1e5, standby=0.9, rng=seed) for seed in range(4)]
    updates = np.mean([run.updates for run in runs])
    record(
        "Network flow: standby at 0.9, ten nodes", {"steps": 100_000, "updates per node": updates}
    )
    assert updates < 1000


@pytest.mark.parametrize(
    ("name", "capped", "samples", "seeds"),
    [
        ("ten nodes", False, 1000, 200),
        ("ten nodes", True, 1000, 200),
        ("sndlib/germany50", False, 1000, 100),
        ("backbone/world", False, 1000, 80),
    ],
)
def test_coverage(record, name, capped, samples, seeds):
    pytest.importorskip("topohub")
    network = (
        networks.ten_nodes(capped) if name == "ten nodes" else networks.topology(name)
    ).network()
    truth = descent.exact(network)
    runs = [descent.minimize(network, samples=samples, rng=seed) for seed in range(seeds)]
    row = {"graph": name.split("/")[-1] + ", with capacities" * capped, "runs": seeds}
    for field in ("prices", "flows", "mean_flows", "cost"):
        low, high = np.array([run[field].interval() for run in runs]).swapaxes(0, 1)
        held = (low - 1e-9 <= truth[field].mean) & (truth[field].mean <= high + 1e-9)
        row[field] = held[high - low > 1e-9].mean()  # an idle edge's flow has no interval
        assert abs(row[field] - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / seeds)
    record("Network flow: coverage of 95% intervals, 1,000 samples", row)


@pytest.mark.filterwarnings("ignore:the observed rows drift", "ignore:a few rare rows")
@pytest.mark.parametrize("name", PROCESSES)
def test_dependent_rows_cover(record, name):
    runs, held = 200, np.zeros(2)
    for seed in range(1000, 1000 + runs):
        series = PROCESSES[name](np.random.default_rng(seed), 2000)
        problem = descent.Problem(lambda x, xi: (x - xi) ** 2, series, Box(-np.inf, np.inf), 1)
        best, supply = descent.minimize(problem), np.outer(2 + series, [1, -1])
        network = descent.FlowNetwork.from_observations([(0, 1)], np.isfinite(supply), supply)
        low, high = descent.exact(network).flows[0].interval()
        held += [abs(best.x[0]) <= 1.96 * best.x_stderr[0], low <= 2 <= high]
    row = {"process": name, "runs": runs, "a loss": held[0] / runs, "a flow": held[1] / runs}
    record("Losses and allocations: coverage of 95% intervals, 2,000 dependent rows", row)
    assert held.min() >= 0.88 * runs
