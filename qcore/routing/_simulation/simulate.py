"""Long-run averages by simulation."""

import math

from qcore import _checks as check
from qcore._run.session import Session
from qcore._types import Path, Rng, Workers
from qcore.routing._policy import Policy, as_policy
from qcore.routing._report import Report
from qcore.routing._simulation.bootstrap import TrafficDoubt, wants_sample
from qcore.routing._simulation.error_bars import ErrorBars
from qcore.routing._simulation.lanes import LANES
from qcore.routing._simulation.measure import Measure, Totals
from qcore.routing._system import System, as_system

# Chosen: with `rtol`, the first look comes once a lane has run so many slots and so many relaxation
# times. An earlier one would stop on a standard error that is itself too noisy.
_FIRST_SLOTS, _FIRST_TIMES = 1024, 32


def simulate(
    system: System,
    policy: Policy,
    *,
    slots: float = 10**7,
    rtol: float | None = None,
    traffic: str = "fixed",
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Report:
    """Estimate the long-run drop rate, wait, backlogs and loads of `system` under `policy`.

    The `slots` are shared among independent copies of the system, so they are rounded up a little;
    with a trace, to whole passes over it, and at least eight. Warm-up comes on top, and is at most
    as long again. A warning says when the run is too short for an honest interval.

    On a trace the error bars describe that trace alone. With `traffic="sample"` they also cover the
    doubt from having seen only so much traffic, which is usually far larger. `rtol` ignores that.

    With `rtol`, the run stops once the drop rate's 95% interval reaches no further than that share
    of it to either side, and `slots` is the cap. The same call resumes from `checkpoint`, and one
    with more `slots` or a smaller `rtol` extends it.
    """
    system = as_system(system)
    policy = as_policy(policy, system)
    slots = check.count(slots, "slots")
    if rtol is not None:
        rtol = check.number(rtol, "rtol", positive=True)
    sample = wants_sample(traffic, system)
    relaxation = policy._relaxation(system)
    error_bars = ErrorBars(system, policy, relaxation)

    def shortfall(total: Totals) -> float:
        drop = error_bars.estimates(total).drop_rate
        if rtol is None or error_bars.shortage(total):
            return math.inf
        return (drop.interval()[1] - drop.mean) / (rtol * drop.mean) if drop.stderr else 0.0

    with Session(
        "routing.simulate",
        {"system": system, "policy": policy},
        total=slots,
        unit="slots",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        total = session.extend(
            slots,
            "slots",
            lambda begin, end, segment: Measure(
                system, policy, relaxation, (session.seed, segment), slots=end - begin, horizon=end
            ),
            shortfall=None if rtol is None else shortfall,
            first=LANES * max(_FIRST_SLOTS, _FIRST_TIMES * relaxation.time),
        )
    report = error_bars.report(total)
    if sample:
        return TrafficDoubt(system, [policy], report.slots, session.seed, workers).report(report)
    return report
