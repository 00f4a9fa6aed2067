"""The vector kernel, slot for slot against a plain loop."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import qcore
from qcore import routing
from qcore._kernels.routing import slots
from qcore._stats.samplers import SUPPLIED
from qcore._stats.seeds import generator_state
from qcore.routing._policy import Kernel
from qcore.routing._simulation.lanes import LANES, Inputs, for_all_lanes

SLOTS = 37
POLICIES = {
    "constant split": lambda servers: routing.ConstantSplit(np.full(servers, 1 / servers)),
    "random split": lambda servers: routing.RandomSplit(np.full(servers, 1 / servers)),
    "shortest queue": lambda servers: routing.ShortestQueue(),
    "least backlog": lambda servers: routing.LeastBacklog(),
    "rule": lambda servers: routing.Rule(lambda q, work, u: work * u / (1 + q) / sum(u / (1 + q))),
    "water-filling": lambda servers: routing.WaterFilling(np.arange(servers) + 1, 0),
}


def run_kernel(kernel, settings, work, service, failed, queue):
    """Feeds the kernel given draws, whose sign says that the server fails."""
    servers = len(service)
    supplied = np.zeros((servers + 1, 48, LANES))
    supplied[:-1, :SLOTS], supplied[-1, :SLOTS] = np.where(failed, -service, service), work
    laws = np.array([[SUPPLIED, 0, 0, row, 0] for row in range(servers + 1)])
    sums = np.empty((3, servers, LANES))
    supplied = supplied.reshape(servers + 1, -1)
    inputs = Inputs(laws, np.zeros(1), supplied, np.zeros(servers), np.empty(0))
    lanes = {"generator": generator_state(1), "queue": queue, "position": np.zeros(LANES, np.int64)}
    slots.advance(kernel, settings, inputs, lanes, SLOTS, sums)
    return sums


def draws(servers, load):
    rng = np.random.default_rng(servers)
    shape = servers, SLOTS, LANES
    work = rng.exponential(load * servers, shape[1:]) * (rng.random(shape[1:]) < 0.8)
    return rng, work, rng.exponential(1, shape), rng.random(shape) < 0.05


@pytest.mark.parametrize("servers", [1, 2, 3, 4, 9])
@pytest.mark.parametrize("kind", ["split", "water"])
def test_policies_match_a_plain_loop(kind, servers):
    rng, work, service, failed = draws(servers, 1)
    policy = routing.ConstantSplit(rng.dirichlet(np.ones(servers)))
    if kind == "water":
        policy = routing.WaterFilling(rng.uniform(0.1, 3, servers), rng.normal(size=servers))
    queue = np.zeros((2, servers, LANES))
    settings = for_all_lanes(policy._settings(servers))
    sums = run_kernel(policy._kernel(servers), settings, work, service, failed, queue)
    for lane in (0, 13, LANES - 1):
        backlog, total, served = np.zeros(servers), 0, 0
        for t in range(SLOTS):
            held = backlog + policy.route(backlog, work[t, lane])
            total, served = total + backlog, served + np.minimum(held, service[:, t, lane])
            backlog = np.maximum(held * ~failed[:, t, lane] - service[:, t, lane], 0)
        np.testing.assert_allclose(queue[0, :, lane], backlog, atol=1e-10)
        np.testing.assert_allclose(sums[:2, :, lane], [total, served], atol=1e-10)


def test_many_servers_pour_alike_whether_or_not_the_lanes_share_their_settings():
    rng, work, service, failed = draws(40, 1)
    policy = routing.WaterFilling(rng.uniform(0.1, 3, 40), rng.normal(size=40))
    settings, found = for_all_lanes(policy._settings(40)), []
    for _ in range(2):
        queue = np.zeros((2, 40, LANES))
        found.append(run_kernel(policy._kernel(40), settings, work, service, failed, queue))
        settings[1, 7, -1] += 5  # one offset, in the last lane
    np.testing.assert_array_equal(found[0][..., :-1], found[1][..., :-1])
    assert found[1][2, 7, -1] < found[0][2, 7, -1]


@pytest.mark.parametrize("servers", [2, 5])
def test_shortest_queue_matches_a_plain_loop_where_nothing_ties(servers):
    rng, work, service, failed = draws(servers, 1)
    queue = 100 + rng.random((2, servers, LANES))
    backlog = queue[0].copy()
    kernel = routing.ShortestQueue()._kernel(servers)
    run_kernel(kernel, np.zeros((1, servers, LANES)), work, service, failed & False, queue)
    for t in range(SLOTS):
        backlog += (backlog == backlog.min(axis=0)) * work[t] - service[:, t]
    np.testing.assert_allclose(queue[0], backlog)


def test_a_policy_must_declare_its_draws_and_name_a_kernel_function():
    _, work, service, failed = draws(2, 1)
    rest = np.zeros((2, 2, LANES)), work, service, failed, np.zeros((2, 2, LANES))
    for function in "random_split", "shortest_queue":
        with pytest.raises(ValueError, match="needs uniforms=1, but its policy declares 0"):
            run_kernel(Kernel(function), *rest)
    with pytest.raises(ValueError, match=r"no kernel function is called .*water_filling"):
        run_kernel(Kernel("absent"), *rest)


@pytest.mark.parametrize("servers", [3, 9])
@pytest.mark.parametrize("kind", POLICIES)
def test_each_policy_simulates_as_its_plain_form_routes(kind, servers):
    """Over random draws, so it serves for policies that draw too."""
    policy, rng, length = POLICIES[kind](servers), np.random.default_rng(1), 2000
    service, failure = np.linspace(0.5, 2, servers), 0.1
    backlog, held = np.zeros(servers), np.empty((length, servers))
    for t in range(length):
        held[t] = backlog + policy.route(backlog, rng.exponential(servers), rng)
        backlog = np.maximum(held[t] * (rng.random(servers) >= failure) - service, 0)
    batches = failure * held.sum(axis=1).reshape(20, -1).mean(axis=1)
    system = routing.System(qcore.Exponential(servers), service, failure)
    found = routing.simulate(system, policy, slots=2e5, rng=1).drop_rate.mean
    assert abs(found - batches.mean()) < 4 * batches.std(ddof=1) / len(batches) ** 0.5


def test_the_pathwise_derivative_matches_a_difference():
    _, work, service, failed = draws(2, 0.9)

    def sums(function, share):
        settings, queue = np.full((1, 2, LANES), share), np.zeros((2, 2, LANES))
        return run_kernel(Kernel(function), settings, work, service, failed, queue)

    difference = (sums("constant_split", 0.5 + 1e-8)[0] - sums("constant_split", 0.5)[0]) / 1e-8
    np.testing.assert_allclose(
        sums("split_derivative", 0.5)[0], difference + work.sum(0), rtol=1e-4
    )


def test_cycles_end_at_the_given_failure():
    _, work, service, failed = draws(1, 1)
    failed[:, [30, 31]] = True
    queue = np.stack([np.zeros((1, LANES)), np.full((1, LANES), 2.0)])
    sums = run_kernel(Kernel("split_cycles"), np.ones((1, 1, LANES)), work, service, failed, queue)
    after = routing.evolve(work, service[0], failed[0]).backlog
    for lane in range(LANES):
        last = np.flatnonzero(failed[0, :, lane])[1]
        assert sums[:2, 0, lane] == pytest.approx([after[:last, lane].sum(), last + 1])


def test_every_kernel_and_number_of_workers_gives_the_same_bits(on_every_kernel):
    outputs = on_every_kernel("""
import qcore
from qcore import routing as r, Poisson, Exponential, Empirical
service = [Poisson(3), Exponential(2), Poisson(40), Empirical([0.5, 2]), Poisson(5000), 1]
weights = [0.1, 0.1, 0.4, 0.1, 0.2, 0.1]
for arrivals in Poisson(2e5), Exponential(30), qcore.Trace(range(70)):
    system = r.System(arrivals, service, [0.1, 0.02, 0.9, 0.3, 1, 0.05])
    for policy in (r.ConstantSplit(weights), r.RandomSplit(weights), r.ShortestQueue(),
                   r.WaterFilling([1, 2, 3, 4, 5, 6], [0, 1, 0, 3, 9, 2])):
        print(r.simulate(system, policy, slots=1e5, rng=1).to_dict())
system = r.System(Poisson(4), [Poisson(3)] * 2, 0.1)
reports = [r.simulate(system, r.ShortestQueue(), slots=9e6, rng=1, workers=n) for n in (1, 3)]
assert reports[0] == reports[1]
many = r.System(Exponential(20), [Poisson(3)] * 11, 0.1)
print(r.simulate(many, r.WaterFilling(range(1, 12), 0), slots=1e4, rng=1).to_dict())
print(reports[0].to_dict())
""")
    assert len(set(outputs)) == 1
    assert outputs[0].count("drop_rate") == 14


def test_a_seed_gives_the_same_bits_on_every_machine():
    system = routing.System(qcore.Exponential(4), [qcore.Poisson(3), qcore.Poisson(20)], 0.1)
    report = routing.simulate(system, routing.ConstantSplit([0.5, 0.5]), slots=10**5, rng=1)
    assert report.drop_rate.mean.hex() == "0x1.1736ea2021018p-1"


amounts = arrays(float, (12, 3), elements=st.floats(0, 1e6))


@given(amounts, amounts, arrays(bool, (12, 3)))
def test_evolve_conserves_work(arrivals, service, failed):
    run = routing.evolve(arrivals, service, failed)
    total = run.served.sum(axis=0) + run.dropped.sum(axis=0) + run.backlog[-1]
    np.testing.assert_allclose(total, arrivals.sum(axis=0), atol=1e-8)
    assert (run.served <= service).all()
    assert not run.backlog[failed].any()


def test_evolve_by_hand():
    run = routing.evolve([5, 5, 5, 0], 2, [False, False, True, False])
    assert run.backlog.tolist() == [3, 6, 0, 0]
    assert run.dropped.tolist() == [0, 0, 11, 0]


five = arrays(float, 5, elements=st.floats(0.01, 100))


@given(five, five, five, st.floats(0, 1000))
def test_water_filling_is_level(slopes, offsets, backlog, work):
    routed = routing.WaterFilling(slopes, offsets).route(backlog, work)
    levels = slopes * (backlog + routed) + offsets
    assert routed.sum() == pytest.approx(work, abs=1e-9)
    assert (routed >= 0).all()
    np.testing.assert_allclose(levels[routed > 0], levels.min(), rtol=1e-9)


def test_random_policies_route_in_their_shares():
    rng, calls = np.random.default_rng(1), 2000
    for policy, shares in [
        (routing.RandomSplit([0.2, 0, 0.8]), [0.2, 0, 0.8]),
        (routing.ShortestQueue(), [0.5, 0, 0.5]),
    ]:
        seen = sum(policy.route([1, 2, 1], 1, rng) for _ in range(calls)) / calls
        assert seen[1] == 0
        np.testing.assert_allclose(seen, shares, atol=4 * 0.5 / calls**0.5)
