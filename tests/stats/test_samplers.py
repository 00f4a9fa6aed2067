"""The generator and the samplers, against their definitions."""

import math

import numpy as np
import pytest
from scipy import stats

import qcore
from qcore._kernels.common import draws
from qcore._stats import samplers as kinds
from qcore._stats.laws import as_law
from qcore._stats.samplers import Samplers
from qcore._stats.seeds import generator_state

FALSE_ALARM = 1e-4


def sample(law, size, seed=1):
    return Samplers([as_law(law, "law")]).draw(generator_state(seed), 0, size)


def test_every_stream_is_xoshiro256_plus_plus():
    def reference(a, b, c, d):
        def rotate(x, k):
            return (x << k | x >> 64 - k) % 2**64

        while True:
            yield (rotate((a + d) % 2**64, 23) + a) % 2**64
            shifted = (b << 17) % 2**64
            c ^= a
            d ^= b
            a, b, c, d = a ^ d, b ^ c, c ^ shifted, rotate(d, 45)

    assert next(reference(1, 2, 3, 4)) == 41943041
    state, words = generator_state(7), np.empty(80, np.uint64)
    streams = [reference(*map(int, state[lane:32:8])) for lane in range(8)]
    draws.words(state, words[:48])
    draws.words(state, words[48:])
    assert words.tolist() == [next(stream) for _ in range(10) for stream in streams]


def test_own_log_and_exp_agree_with_the_c_library():
    rng = np.random.default_rng(1)
    for x in np.concatenate([rng.uniform(0.5, 2, 2000), np.exp(rng.uniform(-700, 700, 2000))]):
        assert draws.log(x) == pytest.approx(math.log(x), rel=7e-16, abs=0)
    for x in rng.uniform(-700, 700, 2000):
        assert draws.exp(x) == pytest.approx(math.exp(x), rel=5e-16, abs=0)
    for x in (-1e-300, -1e-12, -0.3, 5):
        assert draws.log1p(x) == pytest.approx(math.log1p(x), rel=1e-15, abs=0)
    assert (draws.exp(-1e9), draws.exp(1e9)) == (0, math.inf)


@pytest.mark.parametrize(
    ("law", "kind"),
    [
        (stats.poisson(0.01), kinds.BYTE_TABLE),
        (stats.poisson(4), kinds.BYTE_TABLE),
        (stats.poisson(30), kinds.DIRECT_TABLE),
        (stats.poisson(5000), kinds.ALIAS),
        (stats.poisson(2e5), kinds.POISSON),
        (stats.poisson(1e9), kinds.POISSON),
        (stats.geom(0.1), kinds.DIRECT_TABLE),
        (stats.binom(10, 0.3, loc=2), kinds.BYTE_TABLE),
        (stats.zipf(2.5), kinds.SUPPLIED),
        (stats.expon(scale=3), kinds.EXPONENTIAL),
        (stats.pareto(1.5), kinds.INVERSE),
        (stats.gamma(0.4, loc=1, scale=3), kinds.INVERSE),
        (stats.t(3, -5, 2), kinds.INVERSE),
    ],
)
def test_draws_follow_their_law_into_the_tail(law, kind):
    assert Samplers([as_law(law, "law")]).laws[0, 0] == kind
    size = 2 * 10**6
    tails = np.append(np.linspace(0.98, 0.02, 49), [1e-2, 1e-3, 1e-4, 2e-5])
    edges = np.unique(law.isf(tails))
    expected = -np.diff(law.sf(edges), prepend=1, append=0) * size
    seen = np.bincount(np.searchsorted(edges, sample(law, size)), minlength=len(expected))
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > FALSE_ALARM


def test_the_exponential_misses_fill_what_the_layers_leave():
    widths, masses = draws.ziggurat()
    assert masses.sum() == pytest.approx((widths < 0).mean(), rel=1e-10)
    # With every layer a miss, the draws follow the density less the layers.
    samplers, layers = Samplers([qcore.Exponential(1)]), widths[widths > 0]
    state, misses = generator_state(1), []
    for _ in range(20):
        again = np.empty(2**18, np.uint64)
        draws.words(state.copy(), again)
        misses.append(samplers.draw(state, 0, 2**18)[again % 1024 >= len(layers)])

    def cdf(x):
        inside = np.minimum(x[:, None] / layers, 1).sum(axis=1) / 1024
        return (-np.expm1(-x) - inside) / masses.sum()

    assert stats.kstest(np.concatenate(misses), cdf).pvalue > FALSE_ALARM


def encoded_mass(samplers, value):
    """The probability that the tables give to a value."""
    kind, _, table, alias, bits = samplers.laws[0]
    cells = samplers.tables[alias : alias + 3 * 2**bits].reshape(-1, 3)
    keep = cells[:, 0].view(np.uint64) / 2.0**64
    rest = np.mean(keep * (cells[:, 1] == value) + (1 - keep) * (cells[:, 2] == value))
    if kind == kinds.BYTE_TABLE:
        last, first, second = samplers.tables[table : table + 6].view(np.uint8).reshape(3, 16)
        direct = np.where(np.arange(256)[:, None] <= last, first, second)
        return np.mean(direct == value) + np.mean(direct == 255) * rest
    direct = samplers.tables[table : table + 1024]
    return np.mean(direct == value) + np.mean(direct < 0) * rest


@pytest.mark.parametrize(("mean", "values"), [(1e-12, [0, 1]), (3, range(23)), (30, range(3, 75))])
def test_tables_keep_tiny_probabilities(mean, values):
    samplers = Samplers([qcore.Poisson(mean)])
    for value in values:
        expected = stats.poisson.pmf(value, mean)
        assert encoded_mass(samplers, value) == pytest.approx(expected, rel=1e-7, abs=0)


def test_empirical_draws_keep_their_values_and_shares():
    values, counts = np.unique(sample(qcore.Empirical([0.5, -2, 7, 7]), 10**5), return_counts=True)
    assert values.tolist() == [-2, 0.5, 7]
    assert stats.chisquare(counts, [25000, 25000, 50000]).pvalue > FALSE_ALARM
