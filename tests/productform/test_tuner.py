from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qcore import InputError
from qcore import productform as pf
from tests.productform.models import CLOSED, ERLANG, LINE, MULTIRATE, OPEN, miss

TRADE_OFF = pf.Blocking(lambda rates: 0.1 * rates.sum())


def feed(tuner, system, updates, names=(), rng=None):
    """Exact measurements of the system, or with `rng` simulated ones."""
    options = {name: name in names for name in ("covariance", "frequencies")}
    for _ in range(updates):
        model, period = system.with_rates(tuner.rates), tuner.period
        if rng is None:
            report = pf.exact(model, **options)
        else:
            report = pf.simulate(model, time=period, rng=rng, **options)
        tuner.update(report.occupancy, period, **{name: getattr(report, name) for name in names})
    return system.with_rates(tuner.rates)


@pytest.mark.parametrize("names", [(), ("covariance",)])
@pytest.mark.parametrize(("system", "start"), [(LINE, 1), (MULTIRATE, 50), (CLOSED, 1), (OPEN, 30)])
def test_a_target(system, start, names):
    target = pf.exact(system).occupancy.mean
    tuner = pf.Tuner(system.with_rates(start), pf.Target(target))
    assert miss(feed(tuner, system, 50, names), target) < (1e-3 if names else 0.01)


def test_each_rate_reads_only_its_own_measurement():
    first, second = (pf.Tuner(LINE, pf.Target(0.3)) for _ in range(2))
    for one, other in np.random.default_rng(1).random((30, 2, 6)):
        other[2] = one[2]
        first.update(one, first.period)
        second.update(other, second.period)
    assert (first.rates == second.rates).tolist() == [False, False, True, False, False, False]


def test_the_traffic_in_the_model_does_not_matter():
    tuner = pf.Tuner(pf.ErlangLoss(10, 1000), TRADE_OFF)
    assert feed(tuner, ERLANG, 50, ["blocking"]).rates == pytest.approx([1.43452932], 1e-3)


@pytest.mark.parametrize("names", [("blocking", "covariance"), ("frequencies",)])
def test_blocking_of_several_classes(names):
    def cost(rates):
        return -0.05 * np.log(rates).sum()

    def value(rates):
        return pf.exact(MULTIRATE.with_rates(rates)).blocking.mean.mean() + cost(rates)

    rates = feed(pf.Tuner(MULTIRATE, pf.Blocking(cost)), MULTIRATE, 40, names).rates
    for factor in np.exp(0.01 * np.vstack([np.eye(3), -np.eye(3)])):
        assert value(rates) < value(rates * factor)


def test_one_measurement_foretells_single_servers_and_delay_stations():
    system = pf.OpenNetwork([[0, 1], [0, 0]], [2.4, 1.3], [1, 0], [1, np.inf])
    objective = pf.Objective(lambda seen, rates: seen.occupancy.sum() + rates.sum())
    # The least of 1 / (x - 1) + x is at 2, and that of 1 / x + x at 1.
    rates = feed(pf.Tuner(system, objective), system, 1, ["covariance"]).rates
    assert rates == pytest.approx([2, 1], 0.005)


@pytest.mark.parametrize("names", [(), ("covariance",)])
def test_tracking_follows_a_jump_that_settling_does_not(names):
    misses = []
    for track in (True, False):
        tuner = pf.Tuner(ERLANG, pf.Target(5), track=track, period=200)
        rng = np.random.default_rng(1)
        feed(tuner, ERLANG, 60, names, rng)
        misses.append(miss(feed(tuner, pf.ErlangLoss(10, 11), 8, names, rng), 5))
    assert misses[0] < 0.06 < misses[1]


def test_the_gradient_method_is_the_papers():
    tuner = pf.Tuner(LINE.with_rates(1), pf.Target(0.4), method="gradient", bounds=(0.7, 5))
    assert tuner.period == 2
    assert_allclose(tuner.update([0.1] * 5 + [1], 2), [np.exp(0.3)] * 5 + [0.7])
    assert tuner.period == 3
    assert_allclose(tuner.update([0.2] * 6, 3)[0], np.exp(0.3 + 0.2 / 2))


@pytest.mark.parametrize(
    ("objective", "given", "message"),
    [
        (TRADE_OFF, {}, "pass blocking="),
        (TRADE_OFF, {"blocking": [0.1] * 6}, "pass covariance="),
        (pf.Objective(lambda seen, rates: seen.occupancy.sum()), {}, "pass covariance="),
        (pf.Objective(lambda seen, rates: seen.frequencies[0], True), {}, "pass frequencies="),
        (pf.Objective(lambda seen, rates: seen.frequencies[0]), {}, "frequencies=True"),
        (pf.Objective(lambda seen, rates: np.nan), {}, "nan at step 1"),
        (pf.Target(0.3), {"covariance": np.eye(5)}, "covariance must be 6 by 6"),
        (pf.Target(0.3), {"covariance": np.tri(6)}, "covariance must be symmetric"),
        (pf.Target(0.3), {"blocking": [2] * 6}, "blocking must be"),
        (pf.Target(0.3), {"frequencies": [0.1] * 21}, "frequencies must sum to 1"),
    ],
)
def test_a_refused_update_changes_nothing(objective, given, message):
    tuner = pf.Tuner(LINE, objective)
    before = repr(tuner)
    with pytest.raises(ValueError, match=message):
        tuner.update([0.3] * 6, 10, **given)
    assert repr(tuner) == before


@pytest.mark.parametrize("names", [(), ("covariance",)])
def test_saving_and_loading(names, tmp_path):
    first, second = (pf.Tuner(LINE, pf.Target(0.3), track=True) for _ in range(2))
    feed(first, LINE, 12, names)
    first.save(tmp_path / "tuner")
    second.load(tmp_path / "tuner")
    assert feed(first, LINE, 3, names) == feed(second, LINE, 3, names)
    with pytest.raises(InputError, match="different objective"):
        pf.Tuner(LINE, pf.Target(0.2), track=True).load(tmp_path / "tuner")


def test_a_tuner_of_format_1():
    tuner = pf.Tuner(LINE, pf.Target(0.3))
    tuner.load(Path(__file__).parents[1] / "stored" / "productform-tuner-1.qcore")
    assert "after 20 updates" in repr(tuner)
    assert miss(feed(tuner, LINE, 1, ["covariance"]), 0.3) < 1e-3
