"""SciPy's laws of every kind, and the tables that the kernels draw the continuous ones from."""

import copy
import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

import qcore
from qcore import compositional, descent, routing
from qcore._run.fingerprint import fingerprint
from qcore._stats.laws import as_law
from qcore._stats.laws.inversion import RESOLUTION
from qcore._stats.noise import as_noise
from qcore._stats.samplers import INVERSE, SUPPLIED, FamilySampler, Samplers
from qcore._stats.seeds import generator_state

FALSE_ALARM = 1e-4
DATA = np.random.default_rng(1).lognormal(1, 0.6, 300)
HISTOGRAM = stats.rv_histogram(np.histogram(DATA, 60), density=False)
newer = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy lacks the classes")


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return np.where(x < 0.3, 2, 0.4 / 0.7)


class OnlyDistribution(stats.rv_continuous):
    def _cdf(self, x):
        return x**3


class OnlyDraws(stats.rv_continuous):
    def _rvs(self, size=None, random_state=None):
        return random_state.random(size) ** 2

    def _stats(self):
        return 1 / 3, 4 / 45, None, None


def assert_within_the_stated_error(law, below, above):
    """The table's distribution function against the true one, all over every piece."""
    (mass, coefficients), shift, scale = law._inverse
    u = np.linspace(0.01, 0.99, 15)[:, None]
    x = shift + scale * np.polynomial.polynomial.polyval(u, coefficients.T, tensor=False)
    assert (np.diff(x, axis=0) >= 0).all()
    assert law._bounds[0] <= x.min() <= x.max() <= law._bounds[1]
    lower = np.append(0, np.cumsum(mass)[:-1]) + u * mass
    upper = np.append(np.cumsum(mass[::-1])[-2::-1], 0) + (1 - u) * mass
    tail = np.minimum(lower, upper)
    allowed = RESOLUTION * np.sqrt(tail) + 4e-15
    less, more = (x + side * 64 * abs(np.spacing(x)) for side in (-1, 1))
    least = np.where(lower < upper, below(less), above(more))
    most = np.where(lower < upper, below(more), above(less))
    assert (least - allowed <= tail).all()
    assert (tail <= most + allowed).all()


def assert_follows(draws, below):
    assert stats.kstest(draws, below).pvalue > FALSE_ALARM


def draw(law, size=20_000):
    return Samplers([law]).draw(generator_state(1), 0, size)


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(1, scale=3),
        stats.lognorm(5),
        stats.lognorm(1e-4),
        stats.gamma(2, scale=1e-200),
        stats.gamma(0.1),
        stats.weibull_min(0.5),
        stats.pareto(0.3),
        stats.cauchy(1e6, 2),
        stats.beta(0.5, 0.2),
        stats.dgamma(0.5),
        stats.triang(0.3),
        stats.uniform(-1, 3),
        stats.loguniform(1e-9, 1e9),
        HISTOGRAM(loc=2, scale=3),
    ],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_tables_keep_the_stated_error(law):
    assert_within_the_stated_error(as_law(law, "law", mean=False), law.cdf, law.sf)


@pytest.mark.parametrize("law", [stats.lognorm(2), stats.pareto(1.5), stats.weibull_min(0.4)])
def test_the_kernels_tables_reach_past_any_run(law):
    samplers = Samplers([as_law(law, "law")])
    _, _, placement, alias, bits = samplers.laws[0]
    table = samplers.tables[int(samplers.tables[placement + 2]) :]
    misses = np.mean(table[:1024].view(np.uint16) == 0)
    cells = samplers.tables[alias : alias + 3 * 2**bits].reshape(-1, 3)
    keep = cells[:, 0].view(np.uint64) / 2.0**64
    starts = table[cells[:, 1:].astype(int)]
    for tail in 1e-6, 1e-12, 1e-18:
        edge = starts[starts >= law.isf(tail)].min()
        found = misses * np.mean(
            keep * (starts[:, 0] >= edge) + (1 - keep) * (starts[:, 1] >= edge)
        )
        assert law.sf(edge) > tail / 3
        assert found == pytest.approx(law.sf(edge), rel=0.01, abs=0)


def test_a_users_own_law_needs_only_one_function():
    def stepped(x):
        return np.interp(x, [0, 0.3, 1], [0, 0.6, 1])

    by_density = as_law(OnlyDensity(momtype=0, a=0, b=1), "law")
    assert_within_the_stated_error(by_density, stepped, lambda x: 1 - stepped(x))
    assert by_density.mean == pytest.approx(0.6 * 0.15 + 0.4 * 0.65, rel=1e-9)
    by_distribution = as_law(OnlyDistribution(a=0, b=1), "law")
    assert_within_the_stated_error(by_distribution, lambda x: x**3, lambda x: 1 - x**3)
    by_draws = as_law(OnlyDraws(a=0, b=1), "law")
    assert Samplers([by_draws]).laws[0, 0] == SUPPLIED
    assert_follows(draw(by_draws), np.sqrt)


def test_scipy_draws_what_a_table_would_get_wrong():
    wrapped = draw(as_law(stats.vonmises(2, loc=3), "law", mean=False))
    assert abs(wrapped).max() <= math.pi
    with pytest.raises(ValueError, match="not finite"), np.errstate(over="ignore"):
        draw(as_law(stats.pareto(0.005), "law", mean=False))


def test_laws_that_differ_by_loc_and_scale_share_a_table():
    laws = [stats.gamma(2, scale=k) for k in range(1, 6)] + [stats.gamma(a=2, loc=-4)]
    samplers = Samplers([as_law(law, "law") for law in laws])
    assert len(samplers.tables) < 1.01 * len(Samplers([as_law(laws[0], "law")]).tables)
    for index, law in enumerate(laws):
        assert_follows(samplers.draw(generator_state(index), index, 5000), law.cdf)


def test_each_column_of_a_family_follows_its_own_parameters():
    shapes, scales = np.array([2, 0.5, 2]), np.array([1, 2, 30])
    sampler = FamilySampler(stats.gamma, [shapes], {"scale": scales, "loc": -1})
    columns = sampler.sample(np.random.default_rng(1), (5000, 3)).T
    for column, shape, scale in zip(columns, shapes, scales, strict=True):
        assert_follows(column, stats.gamma(shape, -1, scale).cdf)


def test_a_histogram_is_known_by_its_bins():
    """Both of these use attributes that SciPy does not promise to keep."""
    other = stats.rv_histogram(np.histogram(DATA[1:], 60), density=False)
    assert fingerprint(HISTOGRAM()) != fingerprint(other())
    assert len(as_law(HISTOGRAM, "law")._inverse.pieces.mass) < 200


@newer
def test_newer_continuous_classes():
    gamma = stats.make_distribution(stats.gamma)
    narrow = stats.Normal(mu=1e4, sigma=0.01)
    for law in (
        stats.Normal(mu=3, sigma=2),
        2 * gamma(a=0.5) + 1,
        stats.exp(stats.Normal()),
        stats.Mixture([gamma(a=2), stats.Uniform(a=30, b=31), narrow], weights=[0.7, 0.299, 0.001]),
    ):
        assert_within_the_stated_error(as_law(law, "law"), law.cdf, law.ccdf)


@newer
def test_moments_do_not_rest_on_scipys_quadrature():
    """Which misses a peak that is narrow for its place, and finds moments that do not exist."""
    far = stats.truncate(stats.Normal(mu=1000, sigma=1), lb=0)
    exponential = stats.make_distribution(stats.gamma)(a=1)
    for law, mean, variance in (
        (far, 1000, 1),
        (stats.Mixture([far, stats.Uniform(a=0, b=6)]), 501.5, 2 + 498.5**2),
        (stats.exp(stats.Normal(mu=-20)), stats.lognorm.mean(1) / math.e**20, 4.67077 / math.e**40),
        (stats.exp(exponential / 3), 1.5, 0.75),  # Pareto laws
        (stats.exp(exponential / 2), 2, math.inf),
    ):
        law = as_law(law, "law")
        assert law.mean == pytest.approx(mean, rel=1e-8, abs=0)
        assert law._variance == pytest.approx(variance, rel=1e-5, abs=0)
        assert law._inverse is not None
    with pytest.raises(ValueError, match="law must have a finite mean"):
        as_law(stats.exp(exponential), "law")


@newer
def test_newer_discrete_classes():
    poisson = stats.make_distribution(stats.poisson)
    for new, old in (
        (stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
        (poisson(mu=40), stats.poisson(40)),
    ):
        values, mass = as_law(new, "law")._atoms
        assert mass == pytest.approx(old.pmf(values), rel=1e-9, abs=0)


@newer
def test_newer_classes_are_checked_and_told_apart():
    with pytest.raises(ValueError, match="service.*never be negative.*stats.truncate"):
        routing.System(1, [stats.Normal(mu=5)], 0.1)
    with pytest.raises(ValueError, match="law must be one law"):
        as_law(stats.Normal(mu=[1, 2]), "law")
    with pytest.raises(ValueError, match="law has parameters"):
        as_law(stats.Normal(sigma=-1), "law")
    with pytest.raises(TypeError, match="law must be a law with its parameters"):
        as_law(stats.Normal, "law")
    one, same, other = (routing.System(stats.Uniform(a=0, b=b), [2], 0.1) for b in (3, 3.0, 3.0001))
    assert one == same == pickle.loads(pickle.dumps(one)) != other


@newer
def test_a_normal_law_keeps_its_parameters_in_a_pickle():
    cut = stats.truncate(stats.Normal(mu=90, sigma=3), lb=0)
    system = routing.System(cut, [stats.Mixture([2 * cut, stats.Uniform(a=0, b=40)])], 0.1)
    for again in pickle.loads(pickle.dumps(system)), copy.deepcopy(system):
        assert (again.arrivals.mean, again.service[0].mean) == pytest.approx((90, 100))
        assert again == system


def kde_below(kde):
    width = math.sqrt(kde.covariance[0, 0])
    return lambda x: special.ndtr((np.asarray(x)[..., None] - kde.dataset[0]) / width) @ kde.weights


def test_a_kernel_density_estimate():
    data = np.append(DATA[:40], 500)
    kde, mirrored = (stats.gaussian_kde(sign * data, 0.01, weights=data**-1) for sign in (1, -1))
    law = as_law(kde, "law")
    assert_within_the_stated_error(law, kde_below(kde), lambda x: kde_below(mirrored)(-x))
    assert_follows(law._sample(np.random.default_rng(1), 5000), kde_below(kde))


def test_a_kernel_density_estimate_is_reflected_where_it_must_not_be_negative():
    kde = stats.gaussian_kde(DATA, 1.0)
    with pytest.warns(UserWarning, match="arrivals.*reflected, which raises its mean"):
        law = routing.System(kde, [5], 0.1).arrivals
    drawn, below = draw(law), kde_below(kde)
    assert_follows(drawn, lambda x: below(x) - below(-x))
    assert law.mean == pytest.approx(law._inverse.pieces.mean, rel=1e-9)
    assert law._variance == pytest.approx(drawn.var(), rel=0.05)
    with pytest.raises(ValueError, match="arrivals must never be negative"):
        routing.System(stats.gaussian_kde(DATA - 2), [5], 0.1)


def test_a_kernel_density_estimate_of_several_variables_is_joint_noise():
    kde = stats.gaussian_kde([DATA, DATA + np.arange(300) % 2])
    rows = as_noise(kde, "noise").draw(4000, 1)
    assert np.corrcoef(rows.T)[0, 1] == pytest.approx(np.corrcoef(kde.dataset)[0, 1], abs=0.01)
    with pytest.raises(TypeError, match="arrivals must be a gaussian_kde.*one variable"):
        routing.System(kde, [5], 0.1)


@pytest.mark.parametrize("kind", ["frozen", "kde", pytest.param("mixture", marks=newer)])
def test_every_family_draws_from_the_table(kind):
    law = {
        "frozen": lambda: stats.weibull_min(1.5, scale=2),
        "kde": lambda: stats.gaussian_kde(DATA + 9, 0.1),
        "mixture": lambda: stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=3, b=5)]),
    }[kind]()
    system = routing.System(law, [3], failure=0.25)
    mean, deviation = system.arrivals.mean, system.arrivals._variance**0.5
    assert system._samplers.laws[-1, 0] == INVERSE
    assert pickle.loads(pickle.dumps(system)) == system
    report = routing.simulate(system, routing.ShortestQueue(), slots=1e6, rng=1)
    dropped, served = report.drop_rate, report.throughput[0]
    assert abs(dropped.mean + served.mean - mean) < 4 * (dropped.stderr + served.stderr)

    problem = compositional.Problem(np.add, lambda x, y: y[0], [law], qcore.Box(0, 1))
    found = compositional.evaluate(problem, 0, samples=1e5, rng=1).objective
    assert abs(found.mean - mean) < 4 * found.stderr

    network = descent.FlowNetwork([(0, 1), (1, 2)], [law, law, -2 * mean])
    again = pickle.loads(pickle.dumps(network))
    assert again == network != descent.FlowNetwork([(0, 1), (1, 2)], [law, mean, -2 * mean])
    supplies = again._supply.draw(np.random.default_rng(1), 10**4)
    assert supplies.mean(axis=0) == pytest.approx([mean, mean, -2 * mean], abs=0.04 * deviation)
    assert abs(np.corrcoef(supplies[:, :2].T)[0, 1]) < 0.04
