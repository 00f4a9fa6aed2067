"""The bare recursion, on given arrays."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._kernels.routing import replay
from qcore._run.result import Report
from qcore._types import Floats
from qcore.routing._system import LARGEST_AMOUNT

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Evolution(Report):
    """What `evolve` and `path` return, with a row for each slot.

    It holds the `backlog` after the slot, and the work `routed`, `dropped` and `served` in it.
    """

    __module__ = "qcore.routing"
    backlog: Floats
    dropped: Floats
    served: Floats
    routed: Floats = None  # type: ignore[assignment]  # as in a pickle of the first release
    _names: tuple[Hashable, ...] | None = None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each slot, and a column for each quantity and server."""
        import pandas as pd

        shown = {name: rows for name, rows in self._shown().items() if rows is not None}
        if self.backlog.ndim == 1:
            return pd.DataFrame(shown).rename_axis("slot")
        servers = pd.Index(self._names or range(self.backlog.shape[1]), tupleize_cols=False)
        parts = {name: pd.DataFrame(rows, columns=servers) for name, rows in shown.items()}
        return pd.concat(parts, axis=1, names=["quantity", "server"]).rename_axis("slot")


def evolve(arrivals: ArrayLike, service: ArrayLike, failed: ArrayLike) -> Evolution:
    """Run queues that start empty through given slots.

    `arrivals` is the work routed to each server, in a (slots, servers) array, or a vector for one
    server. `service` and `failed` (true or false) have the same shape, or broadcast to it.
    """
    work = check.array(arrivals, "arrivals", ndim=(1, 2), low=0, high=LARGEST_AMOUNT, empty=True)
    shape = (len(work), work.shape[1] if work.ndim == 2 else 1)

    def like_arrivals(values: ArrayLike, name: str) -> Floats:
        array = check.array(values, name, ndim=None, low=0, empty=True)
        try:
            return np.ascontiguousarray(np.broadcast_to(array, work.shape)).reshape(shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, but arrivals has {work.shape}"
            ) from None

    capacity, failures = like_arrivals(service, "service"), like_arrivals(failed, "failed")
    if ((failures != 0) & (failures != 1)).any():
        raise ValueError("failed must hold true and false, or 1 and 0")
    out = np.empty((3, *shape))
    replay.evolve(work.reshape(shape), capacity, failures.astype(np.uint8), *out)
    backlog, dropped, served = out.reshape(3, *work.shape)
    return Evolution(backlog, dropped, served, work)
