import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from qcore import productform as pf
from qcore.productform._optimize import periods
from tests.productform.models import CLOSED, ERLANG, GENERAL, LINE, OPEN, SMALL, THREE_LINKS, miss

TRADE_OFF = pf.Blocking(lambda rates: 0.1 * rates.sum())


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (THREE_LINKS, [1e-3, 1e4, 1, 1e3]),
        (LINE, 1),
        (pf.ErlangLoss(100, 150), 20),
        (CLOSED, 1),
        (OPEN, 30),
        (GENERAL, [5, 0.1]),
    ],
)
def test_a_target_is_met_within_the_noise_of_one_run(model, start):
    target = pf.exact(model).occupancy.mean
    best = pf.optimize(model.with_rates(start), pf.Target(target), time=2e4, rng=1)
    assert best.success, best.message
    noise = pf.simulate(best.model, time=2e4, rng=2).occupancy.stderr
    assert (abs(pf.exact(best.model).occupancy.mean - target) < 4 * noise).all()
    assert best.history["spent"][-1] == pytest.approx(2e4)
    assert best.report.time <= 2e4 / 4
    assert best.history["x"].shape == (best.nit, len(target))
    assert np.array_equal(best.x, best.model.rates)
    json.dumps(best.to_dict())


@pytest.mark.parametrize("dense", [True, False])
def test_many_classes(dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(periods, "MAX_TUNED", 10)
    load = 1 + np.arange(60) % 7
    model = pf.LossNetwork(np.kron(np.eye(10), np.ones((6, 1))), 22, load)
    target = pf.exact(model).occupancy.mean
    best = pf.optimize(model.with_rates(1), pf.Target(target), time=5e3, rng=1)
    assert best.success
    assert miss(best.model, target) < (0.03 if dense else 0.05)  # a class of 1 erlang has 2% noise


def test_a_smooth_objective_of_many_rates():
    model = pf.LossNetwork(np.eye(70), 10, 3)
    # Each link's load is 8 over the service rate of the Erlang trade-off.
    objective = pf.Blocking(lambda loads: (0.8 / loads).sum(), weights=1)
    best = pf.optimize(model, objective, time=2e3, period=100, rng=1)
    assert np.median(best.x) == pytest.approx(8 / 1.4345, 0.05)


@pytest.mark.parametrize(("start", "scale"), [(1, 1), (300, 1e3), (0.01, 1e-3)])
def test_the_erlang_trade_off(start, scale):
    objective = pf.Blocking(lambda rates: scale * 0.1 * rates[0], weights=[scale])
    best = pf.optimize(ERLANG.with_rates(start), objective, time=5e4, rng=1)
    assert best.x == pytest.approx([1.43452932], 0.012)
    assert abs(best.fun - scale * 0.17465684) < 4 * best.estimate.stderr < scale * 0.005


class Truth:
    def __init__(self, model, frequencies):
        report = pf.exact(model, frequencies=frequencies)
        self.occupancy, self.blocking = report.occupancy.mean, report.blocking.mean
        self.frequencies = report.frequencies.mean if frequencies else None


SHARES = np.arange(1, 22) / 231
TWO_CLASSES = pf.LossNetwork([1, 3], 12, [4, 1])


@pytest.mark.parametrize(
    ("model", "function", "frequencies"),
    [
        (pf.ErlangLoss(400, 320, 2), lambda s, r: s.blocking[0] + 0.05 * r[0], False),
        (TWO_CLASSES, lambda s, r: s.blocking.mean() - 0.1 * np.log(r).sum(), False),
        (TWO_CLASSES, lambda s, r: 0.1 * r @ r - s.occupancy @ [1, 3], False),
        (OPEN, lambda s, r: s.occupancy.sum() + r @ [1, 2, 0.5], False),
        (GENERAL, lambda s, r: ((s.occupancy - 0.5) ** 2).sum() + 0.1 * r.sum() + 1, False),
        (LINE, lambda s, r: -SHARES @ np.log(s.frequencies), True),
    ],
)
def test_any_smooth_objective(model, function, frequencies):
    def true_value(logs):
        return function(Truth(model.with_rates(np.exp(logs)), frequencies), np.exp(logs))

    time = 3e3 if isinstance(model, pf.ErlangLoss) else 2e4
    best = pf.optimize(model, pf.Objective(function, frequencies), time=time, rng=1)
    logs = np.log(best.x)
    least = minimize(true_value, logs, bounds=np.add.outer(logs, [-0.2, 0.2])).fun
    assert true_value(logs) - least < best.estimate.stderr
    assert abs(best.fun - true_value(logs)) < 4.5 * best.estimate.stderr


def test_kleinrocks_square_root_capacities():
    arrivals = np.linspace(0.5, 3, 70)
    objective = pf.Objective(lambda seen, rates: seen.occupancy.sum() + 3 * rates.sum())
    model = pf.OpenNetwork(np.zeros((70, 70)), 10, arrivals)
    best = pf.optimize(model, objective, time=2e3, period=100, rng=1)
    spare, ideal = best.x - arrivals, np.sqrt(arrivals / 3)
    assert (arrivals / spare + 3 * spare - 6 * ideal).sum() < best.estimate.stderr


RING = pf.ClosedNetwork(np.roll(np.eye(12), 1, axis=1), np.linspace(1, 1.3, 12), 200)


@pytest.mark.parametrize("model", [pf.OpenNetwork([[0]], 1, 0.9), RING])
def test_queues_that_settle_more_slowly_than_a_period(model):
    target = pf.exact(model).occupancy.mean
    best = pf.optimize(model.with_rates(5), pf.Target(target), time=3e3, rng=1)
    noise = pf.simulate(model, time=3e3, rng=2).occupancy.stderr
    assert (abs(pf.exact(best.model).occupancy.mean - target) < 4 * noise).all()


def test_a_start_at_which_no_call_is_blocked():
    objective = pf.Objective(lambda seen, rates: (seen.blocking[0] - 0.02) ** 2)
    best = pf.optimize(pf.ErlangLoss(50, 20, 3), objective, time=3e3, rng=1)
    noise = pf.simulate(best.model, time=3e3, rng=2).blocking.stderr
    assert abs(pf.erlang_b(50, 20 / best.x) - 0.02) < 4 * noise


STAR = pf.CSMA([(0, leaf) for leaf in range(1, 9)], [1] + [4] * 8)


def test_a_starved_node_is_not_given_up():
    def fairness(occupancy, rates):
        return 0.05 * rates.sum() - np.log(occupancy + 1e-9).sum()

    def true_value(logs):
        rates = np.exp(np.repeat(logs, [1, 8]))
        total = rates[0] + (1 + rates[1]) ** 8
        return fairness(rates * np.repeat([1, (1 + rates[1]) ** 7], [1, 8]) / total, rates)

    objective = pf.Objective(lambda seen, rates: fairness(seen.occupancy, rates))
    best = pf.optimize(STAR, objective, time=3e4, rng=1)
    found = fairness(pf.exact(best.model).occupancy.mean, best.x)
    assert found - minimize(true_value, [1, 0]).fun < best.estimate.stderr < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_start_at_which_every_call_is_blocked(seed):
    best = pf.optimize(ERLANG.with_rates(1e-3), TRADE_OFF, time=1e4, rng=seed)
    assert pf.erlang_b(10, 8 / best.x) + 0.1 * best.x - 0.17465684 < best.estimate.stderr


@pytest.mark.parametrize(
    "read", [lambda seen: seen.occupancy[0], lambda seen: 1 - seen.blocking[0]]
)
def test_the_error_bar_allows_for_a_node_that_was_never_seen(read):
    options = {"bounds": (STAR.rates, STAR.rates), "time": 2e3, "period": 1e3, "rng": 1}
    best = pf.optimize(STAR, pf.Objective(lambda seen, rates: read(seen)), **options)
    assert best.fun == 0
    assert 1 / (1 + 5**8) < best.estimate.stderr < 0.05


def test_an_endless_error_bar_is_no_success():
    objective = pf.Objective(lambda seen, rates: np.inf if seen.blocking[0] > 1e-6 else 0)
    best = pf.optimize(ERLANG.with_rates(50), objective, time=1e2, period=50, rng=1)
    assert not best.success
    assert "not finite within the noise" in best.message


def test_blocking_alone_leads_to_the_bounds():
    assert pf.optimize(ERLANG, pf.Blocking(), time=1e3, rng=1).x == 1e6
    assert pf.optimize(ERLANG, pf.Blocking(), bounds=(2, 2), time=1e3, rng=1).x == 2
    endless = pf.LossNetwork([1], np.inf, 3)
    assert pf.optimize(endless, pf.Blocking(), time=1e3, rng=1).x == pytest.approx(3)


@pytest.mark.parametrize("name", SMALL)
def test_the_gradient_method_in_the_kernel(name):
    model = SMALL[name]
    target = pf.exact(model).occupancy.mean
    step = 0.4 / pf.exact(model, covariance=True).covariance.mean.trace()
    start = model.with_rates(model.rates * np.linspace(1.5, 0.7, len(target)))
    options = {"step": lambda n: step * min(1, 100 / n), "period": 40, "rng": 1}
    best = pf.optimize(start, pf.Target(target), time=1e5, method="gradient", **options)
    assert best.nit == 2500
    assert len(best.history["x"]) < 200
    assert miss(best.model, target) < min(0.05, miss(start, target) / 2)


def test_the_gradient_method_takes_the_papers_steps():
    # No call ever fits, so the measured occupancy is 0 and step n adds 0.5 / n.
    best = pf.optimize(pf.LossNetwork([2], 1, 1), pf.Target(0.5), time=15, method="gradient")
    assert best.history["spent"].tolist() == [2, 5, 9, 14]
    assert_allclose(np.log(best.history["x"][:, 0]), np.cumsum(0.5 / np.arange(1, 5)))


def test_a_period_longer_than_one_call_of_the_kernel():
    options = {"method": "gradient", "period": 5e4, "step": 0.1, "rng": 1}
    best = pf.optimize(ERLANG, pf.Target(5), time=5e4, **options)
    assert np.log(best.x) == pytest.approx(0.1 * (pf.exact(ERLANG).occupancy.mean - 5), abs=0.005)


def test_the_gradient_method_on_the_trade_off():
    best = pf.optimize(ERLANG, TRADE_OFF, time=3e4, method="gradient", step=lambda n: 2 / n, rng=1)
    assert best.x == pytest.approx([1.4345], 0.02)


@pytest.mark.parametrize(
    ("model", "target", "bounds", "missed", "named"),
    [
        (LINE, [0.3, 0.3, 0.55, 0.5, 0.2, 0.2], None, [2, 3], "nodes 2 and 3"),
        (pf.CSMA([(0, 1), (1, 2), (0, 2), (2, 3)], 1), [0.4] * 3 + [0.2], None, [0, 1, 2], "nodes"),
        (THREE_LINKS, [9, 9, 9, 4], (1, [20, 8, 20, 20]), [1], "class 1"),
        (ERLANG, 11, None, [0], "class 0"),
        (CLOSED, 1, None, [0, 1, 2], "stations 0, 1 and 2"),
    ],
)
def test_a_target_out_of_reach(model, target, bounds, missed, named):
    best = pf.optimize(model, pf.Target(target), bounds=bounds, time=2e4, rng=1)
    assert not best.success
    assert best.missed.tolist() == missed
    assert f"missed at {named}" in best.message
    assert best.maxcv > 0.02


@pytest.mark.parametrize("method", ["newton", "gradient"])
def test_a_target_too_faint_to_confirm_is_no_success(method):
    model, target = pf.LossNetwork([1, 1], 10, [5, 1e-3]), pf.Target([5, 1e-5])
    best = pf.optimize(model, target, time=1e3, method=method, rng=1)
    assert not best.success
    assert best.missed.tolist() == [1]
    assert "too noisy to confirm class 1" in best.message


def test_an_open_network_stays_stable():
    model = pf.OpenNetwork([[0]], 5, 1)
    best = pf.optimize(model, pf.Objective(lambda seen, rates: rates[0]), time=1e3, rng=1)
    assert 1 < best.x[0] < 1.01
    with pytest.raises(ValueError, match="bounds leave the network unstable"):
        pf.optimize(model, pf.Target(1), bounds=(0.1, 0.9), time=1e3)


@pytest.mark.parametrize("method", ["newton", "gradient"])
def test_objectives_that_fail(method):
    options = {"time": 1e4, "method": method, "rng": 1}
    best = pf.optimize(ERLANG, pf.Blocking(lambda r: np.nan if r[0] > 1.25 else 0), **options)
    assert not best.success
    assert "nan at step" in best.message
    assert 1 <= best.x[0] <= 1.25
    with pytest.raises(ZeroDivisionError):
        pf.optimize(ERLANG, pf.Blocking(lambda rates: 1 / 0), **options)


def test_a_cost_is_called_only_within_the_bounds():
    def cost(rates):
        assert 0.9 <= rates[0] <= 1.2
        return 0.1 * rates[0]

    assert pf.optimize(ERLANG, pf.Blocking(cost), bounds=(0.9, 1.2), time=5e3, rng=1).x == 1.2


@pytest.mark.parametrize(
    ("model", "method", "objective"),
    [
        (ERLANG, "newton", pf.Target(5)),
        (CLOSED, "newton", pf.Target([3, 2, 2])),
        (ERLANG, "gradient", pf.Target(5)),
        (ERLANG, "gradient", TRADE_OFF),
    ],
)
def test_stopping_and_resuming(model, method, objective, tmp_path):
    def stop(result):
        if result.nit >= 20:
            raise StopIteration

    options = {"time": 5e3, "method": method, "rng": 1}
    whole = pf.optimize(model, objective, **options)
    options["checkpoint"] = tmp_path / "search"
    stopped = pf.optimize(model, objective, callback=stop, **options)
    assert (stopped.nit, stopped.success) == (20, False)
    assert stopped.message.startswith("the callback stopped the search")
    assert np.array_equal(stopped.x, whole.history["x"][19])
    for _ in range(2):
        assert pf.optimize(model, objective, workers=2, **options).to_dict() == whole.to_dict()


def test_long_periods_are_shared_among_workers():
    model, options = THREE_LINKS.with_rates(1), {"time": 6e4, "rng": 1}
    alone = pf.optimize(model, pf.Target(5), **options)
    assert alone.to_dict() == pf.optimize(model, pf.Target(5), workers=2, **options).to_dict()
    assert miss(alone.model, 5) < 3e-3


def test_a_checkpoint_of_format_1(tmp_path):
    path = shutil.copy(
        Path(__file__).parents[1] / "stored" / "productform-optimize-1.qcore", tmp_path
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(another version|another course)")
        best = pf.optimize(LINE, pf.Target(0.3), time=2e4, checkpoint=path)
    assert miss(best.model, 0.3) < 0.06
