"""Users' own policies."""

import pickle

import numpy as np
import pytest

import qcore
from qcore import Poisson, routing
from qcore.routing import Rule, System

FOUR = System(Poisson(8), [Poisson(3)] * 4, 0.1)


def two_choices(backlog, work, u):
    first, second = np.argsort(u)[:2]
    chosen = np.where(backlog[first] <= backlog[second], first, second)
    return work * (np.arange(len(backlog)) == chosen)


def test_a_rule_gives_the_figures_of_the_policy_that_it_spells_out():
    for servers in 2, 11:
        weights = np.arange(1, servers + 1) / np.arange(servers + 1).sum()
        system = System(Poisson(2 * servers), [Poisson(3)] * servers, 0.1)
        rule = Rule(lambda backlog, work, u, weights=weights: weights * work)
        both = {"split": routing.ConstantSplit(weights), "rule": rule}
        frame = routing.compare(system, both, slots=2e5, rng=1)
        assert frame.wait["rule"] == pytest.approx(frame.wait["split"], rel=1e-12)


def test_two_choices_between_two_servers_is_the_shortest_queue():
    system = System(Poisson(5), [Poisson(2), Poisson(4)], [0.1, 0.02])
    both = {"shortest": routing.ShortestQueue(), "two": Rule(two_choices)}
    row = routing.compare(system, both, slots=5e5, rng=1).loc["two"]
    assert abs(row.difference) < 4 * row.difference_stderr < 0.01 * row.drop_rate


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda q, work, u: work * (q == q.min()), r"routed \d+ as \[.*given backlog=\[0, 0, 0, 0"),
        (lambda q, work, u: work * q / q.sum(), r"as \[nan"),
        (lambda q, work, u: work * np.array([2, -1, 0, 0]), "at least 0"),
        (lambda q, work, u: np.argmin(q), "for each of the 4 servers"),
        (lambda q, work, u: work * u if q[0] > 1 else u, "can't be traced, because it branches"),
        (lambda q, work: q, "positional arguments"),
        (lambda q, work, u: work * np.random.default_rng().dirichlet([1] * 4), "the same result"),
    ],
)
def test_a_faulty_rule_is_refused(function, cause):
    with pytest.raises(ValueError, match=cause):
        routing.simulate(FOUR, Rule(function), slots=1e4, rng=1)


def test_a_checkpoint_knows_a_rule_by_what_it_does(tmp_path):
    weights = np.full(4, 0.25)
    rule, options = Rule(lambda q, work, u: work * weights), {"checkpoint": tmp_path / "run"}
    first = routing.simulate(FOUR, rule, slots=1e5, **options)
    assert routing.simulate(FOUR, rule, slots=1e5, **options) == first
    weights[:2] = 0.2, 0.3
    with pytest.raises(qcore.InputError, match="policy"):
        routing.simulate(FOUR, rule, slots=1e5, **options)


def test_rules_pickle_and_compare():
    assert pickle.loads(pickle.dumps(Rule(two_choices))) == Rule(two_choices)
    assert Rule(lambda q, work, u: q) != Rule(lambda q, work, u: u)
    traced = Rule(lambda *arguments: two_choices(*arguments))._for(4)  # as workers get it
    assert pickle.loads(pickle.dumps(traced)) == traced


def test_an_overridden_route_is_refused():
    class Mine(routing.ShortestQueue):
        def route(self, backlog, work, rng=None):
            return np.full(len(backlog), work / len(backlog))

    for run in routing.simulate, routing.exact, routing.path:
        with pytest.raises(TypeError, match=r"overrides route.*routing.Rule"):
            run(FOUR, Mine())
