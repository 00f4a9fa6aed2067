"""The long-run behaviour of a system under a policy."""

from dataclasses import dataclass

from qcore._run import result as _result
from qcore._stats.estimate import Estimate


@dataclass(frozen=True, repr=False)
class Report(_result.Report):
    """What `simulate` and `exact` return.

    `drop_rate` is the work dropped a slot, and `drop_fraction` its share of the arrivals. `backlog`
    (at the start of a slot) and `throughput` (work served a slot) have one entry a server. `slots`
    is the number measured, warm-up left out; it is 0 from `exact`.
    """

    __module__ = "qcore.routing"
    drop_rate: Estimate
    drop_fraction: Estimate
    backlog: Estimate
    throughput: Estimate
    slots: int


def make_report(
    drop: Estimate, backlog: Estimate, throughput: Estimate, rate: float, slots: int
) -> Report:
    scale = 1 / rate if rate else 0.0
    fraction = Estimate._of(drop.mean * scale, drop.stderr * scale, drop.dof)
    return Report(drop, fraction, backlog, throughput, slots)
