"""`qcore route` on a log of single requests, with service given as rates."""

import json

import numpy as np
import pytest

import qcore
from qcore import routing
from qcore.cli import main

SERVERS = ["--service", "2/s,240/min", "--mtbf", "200s,20s"]


@pytest.fixture(scope="module")
def times():
    """Synthetic: five minutes at one request per second, with 30 bursts."""
    rng = np.random.default_rng(1)
    bursts = rng.uniform(0, 300, (30, 1)) + rng.uniform(0, 1, (30, 15))
    return np.sort(np.append(rng.uniform(0, 300, 300), bursts)).round(3)


@pytest.fixture
def route(times, tmp_path, capsys):
    log = tmp_path / "log.csv"
    log.write_text("time\n" + "\n".join(map(str, times)))

    def route(*arguments):
        assert main(["route", str(log), "--seed", "1", "--json", "--slots", "2e6", *arguments]) == 0
        return json.loads(capsys.readouterr().out)

    return route


def test_halving_the_picked_slot_moves_little_and_the_library_picks_the_same(route, times):
    found = route(*SERVERS)
    slot = found["trace"]["slot"]
    assert not found["warnings"]
    assert found["servers"]["rates"] == [2, 4]
    finer = route(*SERVERS, "--slot", str(slot / 2))["policies"]
    for name in "equal", "proportional", "shortest_queue", "least_backlog":
        for figure in "drop_fraction", "wait":
            assert found["policies"][name][figure] == pytest.approx(finer[name][figure], rel=0.1)
    system = routing.from_rates(qcore.Requests(times), [2, 4], [200, "20s"])
    exact = routing.exact(system, routing.ConstantSplit([0.5, 0.5]))
    equal = found["policies"]["equal"]
    assert system.arrivals.slot == slot
    assert equal["wait"] == pytest.approx(exact.wait.mean * slot, rel=0.03)
    assert equal["load"] == pytest.approx(exact.load.mean)
    low, high = equal["traffic_interval"]
    assert low < 0.9 * equal["drop_fraction"] < 1.1 * equal["drop_fraction"] < high


def test_a_long_slot_and_a_small_budget_get_warnings(route, times):
    assert "a slot of 10 s distorts" in route(*SERVERS, "--slot", "10s")["warnings"][-1]
    found = route(*SERVERS, "--slot", "1s", "--slots", "1e4")
    assert "budget is too small for the search" in found["warnings"][0]
    with pytest.warns(UserWarning, match="distorts"):
        routing.from_rates(qcore.Requests(times).trace(10), [2, 4], 50)


def test_max_wait(route):
    free = route(*SERVERS, "--slot", "200ms")["policies"]
    most = (free["water_filling"]["wait"] + free["least_backlog"]["wait"]) / 2
    found = route(*SERVERS, "--slot", "200ms", "--max-wait", str(most))
    assert found["policies"]["water_filling"]["wait"] < most < free["water_filling"]["wait"]
    assert found["recommendation"]["policy"] == "water_filling"


def test_identical_servers_need_no_tuning_and_overload_needs_capacity(route):
    advice = route("--service", "2/s,2/s,2/s", "--mtbf", "1m")["recommendation"]
    assert advice["policy"] == "least_backlog"
    assert "Tuning gains nothing here" in advice["text"]
    advice = route("--service", "1/s,1/s", "--mtbf", "1m")["recommendation"]
    assert (advice["policy"], advice["text"][:12]) == (None, "Add capacity")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], [2], 10), "traffic must be Requests or a Trace"),
        ((qcore.Requests([1, 1]), [2], 10), "all came at one time"),
        ((qcore.Requests([1, 2]), [0], 10), "positive, finite sum"),
        ((qcore.Requests([1, 2]), [2], [10, 10]), "mtbf has 2 entries"),
        ((qcore.Requests([1, 2]), [2], "soon"), "mtbf must be"),
    ],
)
def test_from_rates_refuses(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        routing.from_rates(*arguments)
