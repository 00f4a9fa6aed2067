"""Values that others published for several classes and for single queues."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from qcore import productform as pf

FILE = Path(os.environ.get("QCORE_DATA", "no data"), "queues.json")
CASES = json.loads(FILE.read_text())["cases"] if FILE.exists() else []
MEASURES = {
    "mean jobs [class][station]": lambda report: report.occupancy,
    "mean jobs [station]": lambda report: report.occupancy[0],
    "mean jobs of class 0 at station 0": lambda report: report.occupancy[0, 0],
    "mean jobs [closed class][station]": lambda report: report.occupancy[2:],
    "response time of the open class": lambda report: report.system_time[0],
    "mean_wait over all arrivals (0.064641 over the served)": lambda r: r.abandonment * 5,
    "response_time": lambda report: report.response_time,
    "blocking": lambda report: report.blocking,
    "share of calls lost": lambda report: report.blocking,
    "mean_wait": lambda report: report.wait.mean,
    "share of time with all servers busy": lambda report: report.frequencies[-1],
}


def network(service=None, rates=None, population=(), arrivals=(), servers=1, **more):
    if rates is not None:
        rates = np.array(rates)
        service, servers, population = [1 / rates[:, 0]], rates[:, -1] // rates[:, 0], [population]
    shape = np.shape(service)
    if np.ndim(more.get("routing")) == 2:
        rows, more["routing"] = more["routing"], np.zeros(shape * 2)
        for *where, chance in rows:
            more["routing"][tuple(where)] = chance
    population = [0] * len(arrivals) + list(population)
    if np.ndim(arrivals) == 1:
        arrivals = list(arrivals) + [0] * (shape[0] - len(arrivals))
    servers = np.where(np.equal(servers, 0), np.inf, servers)
    return pf.MultiClassNetwork(
        service, population=population, arrivals=arrivals, servers=servers, **more
    )


def engset(sources, servers, idle_rate=None, total_traffic=None):
    def at(rate):
        return pf.Queue(servers, rate, sources=sources, capacity=servers)

    def offered(rate):
        return rate * (sources - pf.exact(at(rate)).occupancy.mean[0]) - total_traffic

    return at(idle_rate or brentq(offered, 0.01, 10, xtol=1e-14))


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case["kind"][:3] not in ("M/G", "M/D")],
    ids=lambda c: c["kind"],
)
def test_exact_and_simulate(case):
    given, value = dict(case["model"]), np.array(case["value"])
    within = given.pop("within", 0)
    build = engset if "sources" in given else pf.Queue if "arrival_rate" in given else network
    model = build(**given)
    if case["measure"] == "p_wait":
        value = 1 - value
    measure = MEASURES.get(case["measure"], lambda report: report.service_level(within))
    listed = build is engset
    for report in (
        pf.exact(model, frequencies=listed),
        pf.simulate(model, time=3e4, frequencies=listed, rng=1),
    ):
        found = measure(report)
        assert (abs(found.mean - value) <= case["tolerance"] + 4 * found.stderr).all()
        assert (found.stderr <= 0.1 * value).all()
