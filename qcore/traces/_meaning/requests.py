"""Rows, as single requests in order of arrival."""

from __future__ import annotations

import numpy as np

from qcore._durations import SECOND
from qcore._types import Floats, Ints
from qcore.traces._faults import UnreadableError
from qcore.traces._meaning.spool import Spool

MAX_REQUESTS = 250_000_000  # chosen: 4 GB with their work, and twice that while they are sorted
_PART = 1 << 16  # requests handled at a time, so that temporaries take no memory to speak of
_SEED = 0  # NumPy keeps the raw stream of a seeded bit generator the same in every version


def arrivals(
    spool: Spool, *, sized: bool, nulls_are_zero: bool
) -> tuple[Ints, Floats | None, bool]:
    """Return the times in order, the work, and whether the times were spread within seconds.

    At most four numbers are held for each request at any moment.
    """
    if spool.rows > MAX_REQUESTS:
        raise UnreadableError(f"there are more than {MAX_REQUESTS:,} requests, which is the limit")
    spool.sort_files()
    times = np.empty(spool.rows, np.int64)
    whole_seconds = True
    for part, chunk in spool.placed():
        times[part] = chunk.times
        whole_seconds = whole_seconds and not (chunk.times % SECOND).any()
    spread = whole_seconds and _spread(times)
    work = np.empty(spool.rows) if sized else None
    for part, chunk in spool.placed():
        times[part] -= chunk.lags if len(chunk.lags) else 0
        if work is not None:
            work[part] = np.nan_to_num(chunk.values) if nulls_are_zero else chunk.values
    if work is not None and not (known := ~np.isnan(work)).all():
        times = times[known]
        work = work[known]
    if (times[1:] < times[:-1]).any():
        if work is not None:
            work = work[np.argsort(times, kind="stable")]
        times.sort()
    return times, work, spread


def _spread(times: Ints) -> bool:
    """If requests share a second, give each a moment within it, and keep their order.

    The moments are sorted uniform numbers, which is the law of a Poisson process given its count.
    Even steps would make the traffic smoother than any real one. The earliest request stays where
    it is, so that whole seconds counted from it are those of the log.
    """
    order = np.argsort(times, kind="stable") if (times[1:] < times[:-1]).any() else None
    moments = times if order is None else times[order]
    if not (moments[1:] == moments[:-1]).any():
        return False
    bits = np.random.PCG64(_SEED)
    for start in range(1, len(moments), _PART):
        part = moments[start : start + _PART]
        part += (bits.random_raw(len(part)) % SECOND).astype(np.int64)
    moments.sort()
    if order is not None:
        times[order] = moments
    return True
