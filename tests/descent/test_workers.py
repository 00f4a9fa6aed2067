"""Blocks and sums on several workers: the same steps, and the same bits."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from qcore import Box, descent
from tests.descent.networks import CAPACITY, EDGES, GAMMA, log

COPIES = 4200  # so that each colour of the small network's copies is shared out
COLOUR_ORDER = [0, 3, 5, 1, 4, 2]  # of the small network, by greedy colouring


def copies(up, supply):
    edges = (EDGES + 6 * np.arange(COPIES)[:, None, None]).reshape(-1, 2)
    tiled = (np.tile(values, COPIES) for values in (up, supply, GAMMA, CAPACITY))
    return descent.FlowNetwork.from_observations(edges, *tiled)


def course(network, **options):
    """The iterate and the updates after the last step, before any polish."""
    seen = []

    def look(result):
        seen.append(result)
        if result.nit == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        descent.minimize(network, schedule=[8, 8, 9, 11, 12], callback=look, **options)
    return seen[-1].x.reshape(2, -1), seen[-1].updates


@pytest.mark.parametrize("standby", [0, 0.6])
@pytest.mark.parametrize("mode", ["jacobi", "cyclic"])
def test_copies_of_a_network_move_as_it_does_alone_on_any_number_of_threads(mode, standby):
    up, supply = log(np.random.default_rng(3), 12)
    order, large = COLOUR_ORDER, copies(up, supply)
    alone = descent.FlowNetwork.from_observations(
        np.argsort(order)[EDGES], up[:, order], supply[:, order], GAMMA, CAPACITY[order]
    )
    expected, counts = course(alone, mode=mode, standby=standby)
    x, updates = course(large, mode=mode, standby=standby)
    assert (updates.reshape(-1, 6)[:, order] == counts).all()
    assert abs(x.reshape(2, -1, 6)[:, :, order] - expected[:, None]).max() < 1e-9
    shared, _ = course(large, mode=mode, standby=standby, workers=3)
    assert shared.tobytes() == x.tobytes()


@pytest.mark.parametrize("mode", [None, "southwell"])
def test_a_large_networks_result_does_not_depend_on_the_threads(mode):
    rng, nodes = np.random.default_rng(1), np.arange(9000)
    edges = np.column_stack([np.tile(nodes, 2), np.r_[np.roll(nodes, 1), np.roll(nodes, 95)]])
    supply = rng.normal(0, 0.1, 9000)
    network = descent.FlowNetwork(edges, supply - supply.mean(), 0.99)
    one, three = (descent.minimize(network, samples=8, mode=mode, rng=1, workers=w) for w in (1, 3))
    assert one.success
    assert one.to_dict() == three.to_dict()


@pytest.mark.parametrize("stop", [None, 52])
@pytest.mark.parametrize("schedule", [None, [3, 3, 44, 45, 45, 52, 59, 60, 60]])
def test_a_polish_that_starts_early_gives_the_same_bits(schedule, stop, monkeypatch):
    """Also if a callback ends the run after it has begun."""
    monkeypatch.setattr("qcore.descent._flow.sweeps._WORK", 0)  # a call a sample, as on a large one
    monkeypatch.setattr("qcore.descent._flow.search.landmarks", lambda _, n, __: np.ones(n, bool))
    up, supply = log(np.random.default_rng(3), 60)
    network = descent.FlowNetwork.from_observations(EDGES, up, supply, GAMMA)

    def look(result):
        if result.samples == stop:
            raise StopIteration

    one, two = (
        descent.minimize(network, mode="jacobi", schedule=schedule, callback=look, rng=1, workers=w)
        for w in (1, 2)
    )
    assert one.samples == (stop or 60)
    np.testing.assert_equal(one.to_dict(), two.to_dict())


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


@pytest.fixture(scope="module")
def costly():
    """A regression whose tape is long enough for several shards, and its answer on one worker."""

    def loss(x, row):
        return np.sum(np.cosh((row[0] - x[0] - x[1] * row[1]) / np.arange(4, 24)))

    problem = descent.Problem(loss, [stats.norm(1), stats.norm()], Box(-9, [9, 9]), 0)
    return problem, descent.minimize(problem, samples=25_000, rng=1).to_dict()


def test_a_problems_sums_are_shared_out_to_the_same_bits(costly):
    problem, expected = costly
    assert descent.minimize(problem, samples=25_000, rng=1, workers=3).to_dict() == expected
    with Counting(2) as pool:
        assert descent.minimize(problem, samples=25_000, rng=1, workers=pool).to_dict() == expected
    assert pool.tasks > 4


def test_a_problems_sums_run_on_dask(costly):
    distributed = pytest.importorskip("distributed")
    problem, expected = costly
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2, processes=False, protocol="tcp", **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = descent.minimize(problem, samples=25_000, rng=1, workers=client)
    assert found.to_dict() == expected
