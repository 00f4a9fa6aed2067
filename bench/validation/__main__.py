"""Sets the latencies behind real balancers beside the predicted ones, in docs/validation.md."""

import asyncio
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.validation import balancers
from bench.validation.mock import MockServer, send
from qcore import Requests, serving

SPEEDS, MEAN_WORK, SIGMA, LOAD = [2, 1, 1], 0.2, 0.8, 0.7
SECONDS, LONGEST = 90, 30  # of the load, and for one request
JITTERS, JITTER = 20, 0.005  # replays with the work moved by this share, to show the model's range
PAGE = Path(__file__).parents[2] / "docs" / "validation.md"
MARK = "<!-- `make validate` writes the rest of this page. -->"


class Case(NamedTuple):
    name: str
    balancer: str
    policy: object
    kills: bool = False


CASES = [
    Case("round robin", "nginx", serving.RoundRobin()),
    Case("round robin", "haproxy", serving.RoundRobin()),
    Case("least connections", "nginx", serving.LeastConnections()),
    Case("least connections", "haproxy", serving.LeastConnections(rule="haproxy")),
    Case("central queue", "haproxy", serving.CentralQueue()),
    Case("round robin, a server killed", "nginx", serving.RoundRobin(), kills=True),
]


def synthetic_log(seconds):
    rng, rate = np.random.default_rng(1), LOAD * sum(SPEEDS) / MEAN_WORK
    size = int(rate * seconds)
    work = MEAN_WORK * rng.lognormal(-(SIGMA**2) / 2, SIGMA, size)
    return Requests(np.cumsum(rng.exponential(1 / rate, size)), work)


async def measure(case, log, offset):
    """Each request's latency and server. `offset` keeps the cases from sending at one moment."""
    mocks = [MockServer(number, speed) for number, speed in enumerate(SPEEDS)]
    servers = [serving.Server(mock.speed, name=await mock.start()) for mock in mocks]
    pool = case.policy.config(case.balancer, serving.System(log, servers))
    loop = asyncio.get_running_loop()
    with tempfile.TemporaryDirectory() as folder:
        async with balancers.running(case.balancer, pool, Path(folder), retry=case.kills) as port:
            start = loop.time() + 0.5 + offset
            if case.kills:
                loop.call_at(start + log.times[-1] / 2, mocks[-1].kill)
            timetable = zip(start + log.times, log.work, strict=True)
            answers = await asyncio.gather(*(send(port, *one, LONGEST) for one in timetable))
    for mock in mocks:
        mock.kill()
    return np.array(answers).T


def replayed(case, times, work, speeds, turn):
    """Requests with no work come first, so that the rotation starts at another `turn`."""
    log = Requests(np.append([times[0]] * turn, times), np.append([0] * turn, work))
    system = serving.System(log, [serving.Server(speed) for speed in speeds])
    return serving.replay(system, case.policy)[turn:]


def predict(case, log, turn=0):
    """As `measure`, from the model.

    Its crashes come at random, so a kill at a given time is replayed in two parts. Before it, all
    servers run. After it, the others go on with the work that they had left, and are also sent
    what the dead one held, as nginx passes that on.
    """
    frame = replayed(case, log.times, log.work, SPEEDS, turn)
    latency, server = frame.latency.to_numpy(copy=True), frame.server.to_numpy(copy=True)
    if case.kills:
        kill, dead = log.times[-1] / 2, len(SPEEDS) - 1
        again = np.flatnonzero((log.times >= kill) | (frame.end > kill))
        sent = np.maximum(log.times[again], kill)
        begun = np.clip(kill - frame.start.to_numpy()[again], 0, None) * (server[again] != dead)
        work = log.work[again] - begun * np.take(SPEEDS, server[again])
        rest = replayed(case, sent, work, SPEEDS[:dead], turn)
        latency[again], server[again] = sent - log.times[again] + rest.latency, rest.server
    return latency, server


def figures(latency):
    return np.array([np.nanmean(latency), *np.nanquantile(latency, [0.5, 0.99])]) * 1000


def row(case, log, latency, server):
    model, chosen = predict(case, log)
    rng = np.random.default_rng(2)
    moved = (log.work * rng.normal(1, JITTER, len(log)) for _ in range(JITTERS))
    tails = [figures(predict(case, Requests(log.times, w), k)[0])[2] for k, w in enumerate(moved)]
    pairs = zip(figures(latency), figures(model), strict=True)
    cells = [f"{real:,.0f} / {ours:,.0f} ({real / ours - 1:+.0%})" for real, ours in pairs]
    cells += [f"{min(tails):,.0f} to {max(tails):,.0f}", f"{np.mean(server == chosen):.1%}"]
    return f"| {' | '.join([case.name, case.balancer, *cells, f'{np.isnan(latency).sum()}'])} |"


async def measure_all(log):
    return await asyncio.gather(*(measure(case, log, 0.37 * k) for k, case in enumerate(CASES)))


def main(seconds=SECONDS):
    versions = ", ".join(f"{name} {balancers.version(name)}" for name in ("nginx", "haproxy"))
    log = synthetic_log(float(seconds))
    measured = asyncio.run(measure_all(log))
    lines = [
        f"{len(log):,} requests in {log.times[-1]:.0f} s, with {versions}, on {os.cpu_count()} "
        f"cores at a load average of {os.getloadavg()[0]:.1f}.",
        "Times are milliseconds, measured / predicted.",
        "",
        "| policy | balancer | mean | median | p99 | p99 with jitter | same server | lost |",
        "|---|---|---|---|---|---|---|---|",
        *(row(case, log, *found) for case, found in zip(CASES, measured, strict=True)),
    ]
    print(text := "\n".join(lines))
    PAGE.write_text(f"{PAGE.read_text().split(MARK)[0]}{MARK}\n\n{text}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
