"""Bad arguments are named, and configurations say what they should."""

import math

import numpy as np
import pytest
from scipy import stats

from qcore import Exponential, Modulated, Requests, Trace, serving
from qcore.serving import SLO, CentralQueue, LeastConnections, RoundRobin, Rule, Server, System

ONE = [Server()]
SYSTEM = System(0.5, ONE * 2, Exponential(1))


def simulate(policy, system=SYSTEM, **options):
    return serving.simulate(system, policy, **{"requests": 1000, **options})


BAD = [
    ("speed", lambda: Server(0)),
    ("speed", lambda: Server(1e300)),
    ("concurrency", lambda: Server(concurrency=1.5)),
    ("queue", lambda: Server(queue=-1)),
    ("sharing", lambda: Server(sharing="yes")),
    ("mtbf", lambda: Server(mtbf=0)),
    ("mtbf", lambda: Server(mtbf="often")),
    ("mtbf", lambda: System(1, Server(mtbf=1e-9), 1)),
    ("repair", lambda: Server(repair=math.inf)),
    ("repair", lambda: Server(repair=stats.norm())),
    ("name", lambda: Server(name=3)),
    ("servers", lambda: serving.Outage([], 1)),
    ("outages.0. names server 1", lambda: System(1, ONE, 1, outages=[serving.Outage([1], 9)])),
    ("arrivals", lambda: System([1, 2], ONE, 1)),
    ("arrivals", lambda: System(0, ONE, 1)),
    ("arrivals", lambda: System(Trace([0, 0]), ONE, 1)),
    ("arrivals", lambda: System(Modulated([1, 2], 1e-9), ONE, 1)),
    ("servers", lambda: System(1, 3, 1)),
    ("servers", lambda: System(1, [], 1)),
    ("servers.1.", lambda: System(1, [Server(), 2], 1)),
    ("10,000", lambda: System(1, ONE * 10_001, 1)),
    ("concurrency", lambda: System(1, [Server(1, 3_000_000)] * 2, 1)),
    ("work", lambda: System(Requests([1, 2]), ONE)),
    ("work", lambda: System(1, ONE, math.nan)),
    ("work", lambda: System(1, ONE, stats.pareto(0.5))),
    ("patience", lambda: System(1, ONE, 1, patience=-1)),
    ("timeout", lambda: System(1, ONE, 1, timeout=0)),
    ("retries", lambda: System(1, ONE, 1, retries=101)),
    ("backoff", lambda: System(1, ONE, 1, backoff=math.inf)),
    ("detect", lambda: System(1, ONE, 1, detect=None)),
    ("growth", lambda: System(1, ONE, 1, growth=0)),
    ("limit", lambda: CentralQueue(0.5)),
    ("weights", lambda: RoundRobin([0, 0])),
    ("weights", lambda: simulate(RoundRobin([1, 2, 3]))),
    ("rule", lambda: LeastConnections(rule="envoy")),
    ("latency and wait", lambda: SLO(1, wait=1)),
    ("quantile", lambda: SLO(1, 99)),
    ("queue does not apply", lambda: simulate(CentralQueue(), System(1, Server(queue=1), 0.1))),
    ("sharing does not", lambda: simulate(CentralQueue(), System(1, Server(sharing=True), 0.1))),
    ("detect does not", lambda: simulate(CentralQueue(), System(1, ONE, 0.1, detect=1))),
    ("policy must be an instance", lambda: simulate(RoundRobin)),
    ("system", lambda: simulate(RoundRobin(), None)),
    ("requests", lambda: simulate(RoundRobin(), requests=0)),
    ("traffic", lambda: simulate(RoundRobin(), traffic="both")),
    ("rtol", lambda: simulate(RoundRobin(), rtol=0)),
    ("score", lambda: Rule(3)),
    ("score must return a number for each", lambda: simulate(Rule(lambda s, work, u: work))),
    ("score can't be traced", lambda: simulate(Rule(lambda s, work, u: u if work > 1 else -u))),
    ("score gave NaN", lambda: simulate(Rule(lambda s, work, u: np.sqrt(u - 0.2)))),
    ("requests must be given", lambda: serving.replay(SYSTEM, RoundRobin())),
    ("slo", lambda: serving.size(SYSTEM, RoundRobin(), 0.5)),
    ("confidence", lambda: serving.size(SYSTEM, RoundRobin(), SLO(9), confidence=95)),
    ("spare", lambda: serving.size(SYSTEM, RoundRobin(), SLO(9), spare=-1)),
    (
        "policy must be a policy with weights",
        lambda: serving.optimize(SYSTEM, CentralQueue, SLO(9)),
    ),
    ("policies is empty", lambda: serving.compare(SYSTEM, {})),
    ("baseline", lambda: serving.compare(SYSTEM, [RoundRobin()], baseline="other")),
    ("balancer", lambda: RoundRobin().config("apache", SYSTEM)),
    ("'nginx' has no CentralQueue", lambda: CentralQueue().config("nginx", SYSTEM)),
    ("'envoy' has no LeastConnections", lambda: LeastConnections().config("envoy", SYSTEM)),
    ("no balancer has", lambda: serving.LeastWork().config("haproxy", SYSTEM)),
    ("unequal weights", lambda: serving.Random([1, 2]).config("envoy", SYSTEM)),
]


@pytest.mark.parametrize(("name", "call"), BAD, ids=[name for name, _ in BAD])
def test_a_bad_argument_is_named(name, call):
    with pytest.raises((ValueError, TypeError), match=name):
        call()


NAMED = System(1, [Server(0.5, 2, name="a.test:81"), Server(2.5, 4, name="[::1]:82")], 1)


def test_each_balancer_gets_whole_weights():
    assert LeastConnections().config("nginx", NAMED).splitlines()[2:5] == [
        "    least_conn;",
        "    server a.test:81 weight=1;",
        "    server [::1]:82 weight=5;",
    ]
    assert "server s1 [::1]:82 weight 5\n" in RoundRobin().config("haproxy", NAMED)
    envoy = serving.LeastRequest().config("envoy", NAMED)
    assert '{address: "::1", port_value: 82}\n        load_balancing_weight: 5' in envoy
    assert "server a.test:81 down;" in RoundRobin([0, 1]).config("nginx", NAMED)


def test_a_central_queue_fills_the_fastest_first():
    assert CentralQueue(10).config("haproxy", NAMED).splitlines()[2:] == [
        "    balance first",
        "    http-request deny deny_status 503 if { be_conn gt 16 }",
        "    server s1 [::1]:82 weight 1 maxconn 4",
        "    server s0 a.test:81 weight 1 maxconn 2",
    ]


def test_a_configuration_that_departs_from_the_model_warns():
    with pytest.warns(UserWarning, match=r"rounded to \[81, 256\]"):
        RoundRobin([1, math.pi]).config("haproxy", NAMED)
    with pytest.warns(UserWarning, match="rule='haproxy'"):
        LeastConnections().config("haproxy", NAMED)


@pytest.mark.parametrize("balancer", ["nginx", "haproxy", "envoy"])
@pytest.mark.parametrize(
    "name", ["web 1", "a;\n} server {", "a:80\n", "$HOME", "unix:80", "a:99999", '"\u2028\\', ""]
)
def test_a_name_stays_text(balancer, name):
    def lines(name):
        text = RoundRobin().config(balancer, System(1, Server(name=name), 1))
        assert text.isascii()
        return [line.partition("#")[0] for line in text.splitlines()]

    assert lines(name) == lines(None)
