"""The recommendation follows the error bars."""

import math

from qcore import Estimate
from qcore.cli._advice import advise
from qcore.cli._comparison import LABELS, Outcome

SETTINGS = {"weights": [0.25, 0.75], "slopes": [1, 2], "offsets": [0, 0.5]}


def advice(rates, stderr, backlogs=(1,) * 5):
    """Rates of equal, proportional, best split, shortest queue and water-filling."""
    return advise(
        [
            Outcome(name, SETTINGS, Estimate(rate, stderr), Estimate(rate / 10), [backlog, 0], 1)
            for name, rate, backlog in zip(LABELS, rates, backlogs, strict=True)
        ]
    )


def test_a_clear_winner_with_its_saving_and_a_fallback():
    found = advice([1, 1.2, 0.8, 1.1, 0.5], 0.01)
    assert found.policy == "water_filling"
    # 1 - 0.5196 / 0.9804 and 1 - 0.4804 / 1.0196
    assert "50.0% less than the equal split (47.0 to 52.9%)" in found.text
    assert "cannot see backlogs, split the traffic as 25% and 75%" in found.text


def test_the_same_rates_with_wider_errors_claim_less():
    found = advice([1, 1.2, 0.8, 1.1, 0.5], 0.1)
    assert found.policy == "best_split"
    assert "less than the equal" not in found.text
    assert "less than the proportional split" in found.text
    found = advice([1, 1.2, 0.8, 1.1, 0.5], 0.2)
    assert found.policy == "equal"
    assert "less than" not in found.text
    assert "cannot be told apart" in found.text


def test_a_negligible_gain_is_a_tie():
    assert advice([1, 1, 0.9999, 1, 0.9999], 0).policy == "equal"


def test_an_endless_backlog_is_never_recommended():
    found = advice([0, 1, 0.5, 1, 0.5], 0.01, [math.inf, 1, 1, 1, 1])
    assert found.policy == "best_split"
    assert "Avoid the equal split" in found.text
    assert advice([0] * 5, 0, [math.inf] * 5).policy is None


def test_without_drops_a_shorter_backlog_is_pointed_out():
    found = advice([0] * 5, 0, [160, 4.1, 4, 9, 4])
    assert "the proportional split keeps a mean backlog of about 4.1 in place of 160" in found.text
