"""The recipes of the manual, against closed forms."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

PAGE = Path(__file__).parents[2] / "docs" / "compositional.md"
LOAD, SQUARE = np.array([15 / 100, 20 / 200]), np.array([700 / 3 / 100**2, 1300 / 3 / 200**2])


@pytest.fixture(scope="module")
def page():
    if not PAGE.exists():
        pytest.skip("the manual is absent")
    text = PAGE.read_text(encoding="utf-8")
    names = {}
    first, *_ = re.findall(r"```python\n(.*?)```", text, re.S)
    for block in [first, *re.findall(r"```python\n(.*?)```", text.split("## Recipes")[1], re.S)]:
        exec(block, names)
    return names


def waits(rates):
    return rates * SQUARE / (2 * (1 - rates * LOAD))


def agrees(best, expected):
    count = np.size(expected)
    return best.success and np.all(abs(best.x[:count] - expected) < 4 * best.x_stderr[:count])


def test_delay_variance(page):
    # In an M/M/1 queue with unit service the variance is 1 / (1 - rate)**2 - 1.
    assert agrees(page["steady_rate"], 0.5)


def test_tail(page):
    def decay(speed):
        def loss(theta):
            return np.log(np.expm1(2 * theta / speed) * speed / (2 * theta)) - theta

        return -optimize.minimize_scalar(loss, bounds=(1e-3, 10), method="bounded").fun

    assert agrees(page["tail_speed"], optimize.brentq(lambda speed: decay(speed) - 0.3, 1.01, 1.9))


def test_worst_case(page):
    first = optimize.brentq(lambda rate: np.diff(waits(np.array([rate, 8 - rate])))[0], 1, 5)
    assert agrees(page["fair_split"], [first, 8 - first, waits(first)[0]])


def test_barrier(page):
    def slope(rate, k):
        growth = SQUARE[k] / (2 * (1 - rate * LOAD[k]) ** 2)
        return 0.1 * growth / (0.05 - waits(rate)[k]) - 1 / rate

    expected = [optimize.brentq(slope, 1, high, args=(k,)) for k, high in enumerate([2.6, 4.79])]
    assert agrees(page["fenced_rates"], expected)


def test_chance_constraint(page):
    (power,), shortfall = page["power"].x, page["shortfall"][0]
    assert power == pytest.approx(np.expm1(2) / -np.log(0.9), rel=0.04)
    assert abs(shortfall.mean - (0.9 - np.exp(-np.expm1(2) / power))) < 4 * shortfall.stderr


@pytest.mark.parametrize(
    ("name", "deviations", "level"),
    [
        ("least_cvar", stats.norm.pdf(stats.norm.isf(0.05)) / 0.05, stats.norm.isf(0.05)),
        ("least_semideviation", 2 * 0.5**0.5, 0),
    ],
)
def test_risk_measures(page, name, deviations, level):
    """Of a normal cost, each is its mean and so many standard deviations."""

    def risk(share, deviations=deviations):
        return 9 + share + deviations * np.hypot(share, 2 * (1 - share))

    share, best = optimize.minimize_scalar(risk).x, page[name]
    assert agrees(best, [share, 1 - share, risk(share, level)])
    assert abs(best.fun - risk(share)) < 4 * best.estimate.stderr
