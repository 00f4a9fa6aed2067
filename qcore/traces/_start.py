"""When traffic began: a datetime, a number of seconds, or None if that is unknown."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta
from typing import Any, TypeAlias

import numpy as np

from qcore import _checks as check

Start: TypeAlias = datetime | float | None


def checked(start: Any) -> Start:
    """Check the argument `start`."""
    if isinstance(start, np.datetime64):
        start = start.astype("datetime64[us]").item() or np.nan
    return start if start is None or isinstance(start, datetime) else check.number(start, "start")


def later(start: Start, seconds: float) -> Start:
    """The start after that many seconds have truly elapsed, across a clock change too."""
    if not isinstance(start, datetime):
        return None if start is None else start + seconds
    elapsed = timedelta(seconds=seconds)
    if start.tzinfo is None:
        return start + elapsed
    return (start.astimezone(UTC) + elapsed).astimezone(start.tzinfo)


def as_json(start: Start) -> str | float | None:
    """The start as `json.dumps` accepts it."""
    return start.isoformat() if isinstance(start, datetime) else start
