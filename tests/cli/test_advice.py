"""The recommendation follows the error bars, the held-out traffic, the waits and the loads."""

import math

from qcore import Estimate
from qcore.cli._advice import Setting, advise
from qcore.cli._comparison import LABELS, Outcome

SETTINGS = {"weights": [0.25, 0.75], "slopes": [1, 2], "offsets": [0, 0.5]}
SETTING = Setting(traffic=10, capacity=20, unit="tokens")


def advice(rates, stderr=0.01, setting=SETTING, **changes):
    """Rates of least backlog, equal, proportional, best split, shortest queue and water-filling."""
    rates = dict(zip(LABELS, rates, strict=True))

    def outcome(name, rate, wait=1.0, load=0.5, backlog=1.0, held_out=None):
        savings = {other: 1 - rate / rates[other] for other in rates}
        return Outcome(
            *(name, SETTINGS, Estimate(rate), Estimate(rate / 10), Estimate(wait), [backlog, 0], 1),
            Estimate(rate / 10, 0.01),
            Estimate([load, 0.1]),
            {other: Estimate(saving, stderr) for other, saving in savings.items()},
            {other: held_out or [saving] * 2 for other, saving in savings.items()},
        )

    return advise([outcome(*pair, **changes.get(pair[0], {})) for pair in rates.items()], setting)


RATES = [1, 1.1, 1.2, 0.8, 1.5, 0.5]


def test_a_clear_winner_with_its_saving_its_price_and_a_fallback():
    found = advice(RATES, water_filling={"wait": 3.9})
    assert found.policy == "water_filling"
    assert "about 43,000 tokens every day: 50% less than least backlog (48 to 52%)" in found.text
    assert "The price is a mean wait of 3.9 s, against 1 s" in found.text
    assert "cannot see backlogs, split the traffic as 25% and 75%: that drops 8%" in found.text


def test_a_saving_that_other_traffic_may_undo_is_not_claimed():
    found = advice(RATES, stderr=0.3)
    assert found.policy == "least_backlog"
    assert "Tuning gains nothing that can be relied on" in found.text
    found = advice(RATES, water_filling={"held_out": [0.2, -0.33]})
    assert found.policy == "best_split"


def test_a_negligible_gain_is_none():
    found = advice([1, 1.1, 1.1, 1.1, 1.5, 0.995], stderr=0)
    assert found.policy == "least_backlog"
    assert "Tuning gains nothing here." in found.text


def test_a_split_near_full_load_or_with_an_endless_backlog_is_never_recommended():
    rates = [1, 0.1, 1.2, 0.5, 1.5, 0.9]
    found = advice(rates, equal={"backlog": math.inf}, best_split={"load": 0.95})
    assert found.policy == "water_filling"
    assert "Avoid the equal split: a backlog would grow without end" in found.text
    assert "Avoid the best split: a little more traffic would overload" in found.text


def test_a_limit_on_the_wait_and_overload():
    slow = {"wait": 3.0}
    assert (
        advice(RATES, setting=SETTING._replace(max_wait=2), water_filling=slow).policy
        == "best_split"
    )
    for setting in SETTING._replace(max_wait=0.5), SETTING._replace(traffic=24):
        found = advice(RATES, setting=setting)
        assert (found.policy, found.text[:13]) == (None, "Add capacity.")
    assert "A load of 80% takes 10 per second more" in found.text
