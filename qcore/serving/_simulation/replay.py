"""One pass, request by request."""

import math
from typing import TYPE_CHECKING

import numpy as np

from qcore import _checks as check
from qcore._run.session import seed_of
from qcore._types import Floats, Rng
from qcore.serving._policies import Policy, as_policy
from qcore.serving._simulation import tally
from qcore.serving._simulation.error_bars import OUTCOMES
from qcore.serving._simulation.pool import FloodError, Pool, Run
from qcore.serving._system import System, as_system

if TYPE_CHECKING:
    import pandas as pd

MOST_REPLAYED = 50_000_000  # chosen: the frame and its sources then take about 6 GB


def replay(
    system: System, policy: Policy, *, requests: float | None = None, rng: Rng = None
) -> "pd.DataFrame":
    """One pass from empty queues, as a DataFrame with a row for each request.

    Random traffic needs the number of `requests`; on a log or a trace, that cuts the pass short.

    `arrival` is when the request first came, and `outcome` is "served", "refused", "crashed",
    "abandoned" or "timed_out". `start`, `end` and `server` are those of the last of its `attempts`.
    `start` is NaN if that never started, `server` is -1 if it reached none, and `latency` is NaN
    unless the request was served. Times are seconds.
    """
    import pandas as pd

    system = as_system(system)
    pool = Pool(system, as_policy(policy, system))
    size = system._traffic.length
    if requests is not None:
        size = check.count(requests, "requests", high=MOST_REPLAYED)
    elif size == math.inf:
        raise ValueError("requests must be given, since these arrivals have no end")
    elif size > MOST_REPLAYED:
        raise ValueError(f"requests must be given, and at most {MOST_REPLAYED:,}, on so long a log")
    try:
        times, journal = one_pass(pool, pool.empty(seed_of(rng)), requests and int(size))
    except FloodError as flood:
        raise ValueError(f"the pool is overloaded: {flood}; replay fewer requests") from None
    start, end, latency, server, attempts, outcome = journal.T
    columns = {
        "arrival": times,
        "start": start,
        "end": end,
        "latency": latency,
        "server": server.astype(np.int64),
        "attempts": attempts.astype(np.int64),
        "outcome": pd.Categorical.from_codes(outcome.astype(np.int8), pd.Index(OUTCOMES)),
    }
    return pd.DataFrame(columns).rename_axis("request")


def one_pass(pool: Pool, run: Run, most: float | None) -> tuple[Floats, Floats]:
    """The arrivals' times, and the kernel's journal of them."""
    batches = []
    while left := int((most or 2 * MOST_REPLAYED) - run["cursor"]["taken"]):
        if not len((batch := pool.load(run, left, 1))["times"]):
            break
        batches.append(batch)
    times = np.concatenate([np.empty(0), *(batch["times"] for batch in batches)])
    journal, counts = np.empty((len(times), 6)), tally.empty(pool.grid, 1, len(pool.system.servers))
    for batch in batches:
        run["batch"] = batch
        while not pool.feed(run, counts, drain=batch is batches[-1], journal=journal):
            pass
    return times, journal
