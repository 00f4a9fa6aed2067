import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qcore
from qcore import Poisson, routing
from qcore.routing import ConstantSplit, RandomSplit, ShortestQueue, System, WaterFilling

SYSTEM, EVEN = System(Poisson(4), [3, 3], 0.1), ConstantSplit([0.5, 0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConstantSplit([0.5, 0.4]), "weights must sum to 1"),
        (lambda: RandomSplit([1.5, -0.5]), "weights"),
        (lambda: WaterFilling([1, 0], [0, 0]), r"slopes\[1\] is 0"),
        (lambda: WaterFilling([1, 1], [0, 0, 0]), "offsets must have 2"),
        (lambda: System(stats.norm(4), [3], 0.1), "arrivals must never be negative"),
        (lambda: System(stats.pareto(1), [3], 0.1), "arrivals must have a finite mean"),
        (lambda: System([1, 2, 3], [3], 0.1), "qcore.Trace"),
        (lambda: System(4, [3, np.nan], 0.1), r"service\[1\]"),
        (lambda: System(4, [3, stats.poisson], 0.1), r"service\[1\] must be a frozen"),
        (lambda: System(4, [], 0.1), "service is empty"),
        (lambda: System(4, range(10**9), 0.1), "limit of 10,000 servers"),
        (lambda: System(4, [3, 3], [0.1] * 3), "failure has 3 entries, but service has 2"),
        (lambda: System(4, [3, 3], [0.1, 1.1]), r"failure\[1\] is 1.1"),
        (lambda: routing.simulate(SYSTEM, ConstantSplit([1])), "policy is for 1 servers"),
        (lambda: routing.simulate(SYSTEM, ShortestQueue), "policy must be"),
        (lambda: routing.simulate(EVEN, SYSTEM), "system must be"),
        (lambda: routing.simulate(SYSTEM, EVEN, slots=0), "slots"),
        (lambda: routing.simulate(SYSTEM, EVEN, slots=10.5), "slots must be a whole number"),
        (lambda: routing.simulate(SYSTEM, EVEN, rng="a"), "rng"),
        (lambda: routing.simulate(SYSTEM, EVEN, workers=0), "workers"),
        (lambda: routing.simulate(SYSTEM, EVEN, rtol=0), "rtol"),
        (lambda: routing.optimize(SYSTEM, EVEN), "one of the classes"),
        (lambda: routing.optimize(SYSTEM, method="newton"), "method must be one of"),
        (lambda: routing.optimize(SYSTEM, rule="certified"), "rule is an option"),
        (lambda: routing.optimize(System(1, [3, 3], [0, 0.1]), method="pattern"), "never fails"),
        (lambda: routing.evolve([[1, 2]], [1, 2, 3], False), "service has shape"),
        (lambda: routing.evolve([1], [1], [0.5]), "failed must hold"),
        (lambda: EVEN.route([0, 0, 0], 1), "backlog must have 2"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_weights_that_sum_to_one_up_to_rounding():
    assert ConstantSplit([0.1] * 10).weights.tolist() == [0.1] * 10
    assert ConstantSplit(np.full(3, 1 / 3, np.float32)).weights.sum() == pytest.approx(1, abs=1e-15)


def test_any_kind_of_list_gives_the_same_result():
    read_only = np.array([3.0, 2.0])
    read_only.flags.writeable = False
    forms = [[3, 2], (3, 2), pd.Series([3, 2], index=[5, 1]), np.int32([3, 2]), read_only]
    forms.append(np.array([3.0, 9, 2, 9])[::2])
    reports = [routing.simulate(System(Poisson(4), f, 0.1), EVEN, slots=1e4, rng=1) for f in forms]
    assert all(report == reports[0] for report in reports)
    assert all(list(form) == [3, 2] for form in forms)


def test_models_are_immutable_and_pickle():
    failure = np.array([0.1, 0.2])
    system = System(stats.gamma(2), [Poisson(3), 1], failure)
    failure[0] = 1
    copy = pickle.loads(pickle.dumps(system))
    assert copy == system != SYSTEM
    assert (
        repr(copy) == "System(arrivals=gamma(2), service=[Poisson(mean=3), 1], failure=[0.1, 0.2])"
    )
    with pytest.raises(AttributeError):
        copy.failure = 0
    with pytest.raises(ValueError, match="read-only"):
        copy.failure[0] = 0


sizes = st.sampled_from([0, 1e-100, 1e-6, 0.5, 1, 3, 1e9, 1e100])
laws = st.one_of(
    sizes,
    sizes.filter(lambda x: x < 1e15).map(Poisson),
    sizes.map(qcore.Exponential),
    st.lists(sizes, min_size=1, max_size=3).map(qcore.Empirical),
)
failures = st.sampled_from([0, 1e-30, 1e-12, 0.01, 0.5, 1 - 1e-16, 1])
traces = st.lists(sizes, min_size=1, max_size=5).map(qcore.Trace)


@settings(max_examples=120)
@given(
    laws | traces, st.lists(st.tuples(laws, failures), min_size=1, max_size=3), st.integers(0, 8)
)
def test_extreme_systems_give_numbers(arrivals, servers, call):
    service, failure = zip(*servers, strict=True)
    equal = np.full(len(service), 1 / len(service))
    policies = [ConstantSplit(equal), RandomSplit(equal), ShortestQueue(), WaterFilling(equal, 0)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            system = System(arrivals, service, failure)
            if call < 4:
                report = routing.simulate(system, policies[call], slots=500, rng=1)
            elif call < 6:
                report = routing.exact(system, policies[call - 4])
            else:
                kind = (ConstantSplit, RandomSplit, WaterFilling)[call - 6]
                report = routing.optimize(system, kind, slots=20_000, rng=1).report
        except ValueError as error:
            assert "no exact solution" in str(error) or "of a size from" in str(error)
            return
    for estimate in (report.drop_rate, report.drop_fraction, report.backlog, report.throughput):
        assert np.all(estimate.mean >= 0)
        assert np.isfinite(estimate.stderr).all()


odd = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-3, 3) | st.text(max_size=2),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)


@given(odd, odd, odd)
def test_odd_arguments_are_refused_by_name(a, b, c):
    for call, names in [
        (lambda: System(a, b, c), "arrivals service failure"),
        (lambda: WaterFilling(a, b).route(c, 1), "slopes offsets backlog"),
        (lambda: RandomSplit(a), "weights"),
        (lambda: ShortestQueue().route(a, b, c), "backlog work rng"),
        (lambda: routing.evolve(a, b, c), "arrivals service failed"),
        (lambda: routing.error_bound(SYSTEM, EVEN, failures=a, error=b), "failures error"),
    ]:
        try:
            assert "nan" not in repr(call())
        except (TypeError, ValueError) as error:
            assert any(name in str(error) for name in names.split())
