"""`optimize`: it checks the arguments, lets the policy run its search, and checks the answer."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Path, Rng, Workers
from qcore.routing._optimize.pattern_search import pattern_search
from qcore.routing._optimize.pattern_settings import PatternSettings
from qcore.routing._optimize.search import Ending, Search, Tunable, new_recorder
from qcore.routing._optimize.utilization import violation
from qcore.routing._optimize.wait_limit import within_wait
from qcore.routing._policies import ConstantSplit
from qcore.routing._policy import Policy
from qcore.routing._report import Report
from qcore.routing._simulation.error_bars import ErrorBars
from qcore.routing._system import System, as_system

FEWEST_SLOTS = 1000  # chosen: the final check then has a slot for each lane
# Chosen: the final check gets one part in so many of the budget, on top, with its warm-up.
_CHECK_PARTS = 4


def optimize(
    system: System,
    policy: type[Policy] = ConstantSplit,
    *,
    slots: float = 10**7,
    method: str = "pathwise",
    rule: str | None = None,
    x0: ArrayLike | None = None,
    step: float | None = None,
    shrink: float | None = None,
    failures: ArrayLike | Callable[[int], float] | None = None,
    error: ArrayLike | Callable[[int, float], float] | None = None,
    probability: ArrayLike | Callable[[int], float] | None = None,
    max_utilization: float = 0.95,
    max_wait: float | None = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    checkpoint: Path | None = None,
) -> Result:
    """Tune a `ConstantSplit`, `RandomSplit` or `WaterFilling` (pass the class) to drop least.

    The search simulates at most `slots` slots, and a final check at most a quarter as many again.
    `method="pathwise"` follows derivatives measured along the run, and has nothing to tune. A
    server that never fails would take all the work and queue it for ever, so its load is kept
    within `max_utilization`. `max_wait` bounds the mean wait, in slots.

    `method="pattern"` is the paper's search for a constant split. It starts from the weights `x0`
    (equal) with a `step` (0.25), which each failed poll multiplies by `shrink` (0.8). Under
    `rule="practical"`, an evaluation in iteration k waits until each server fails `failures(k)`
    times. Under "certified", it waits until the paper's bound says that the drop rate is off by
    more than `error(k, step)` with at most `probability(k)`. These three may be numbers or lists.

    The result has the tuned `policy`, and `x`, its weights, or its slopes and then its offsets.
    `report` is the final check, `estimate` its drop rate, and `maxcv` the most by which a
    utilisation or the wait exceeds its cap. `slots` is the number that the search spent.
    """
    system, kind = as_system(system), _as_tunable(policy)
    slots = check.count(slots, "slots", low=FEWEST_SLOTS)
    cap = check.number(max_utilization, "max_utilization", positive=True, high=1)
    if max_wait is not None:
        max_wait = check.number(max_wait, "max_wait", positive=True)
    recorder = new_recorder(callback, kind, len(system.service))
    pattern: dict[str, object]
    pattern = {"x0": x0, "step": step, "shrink": shrink, "failures": failures, "error": error}
    pattern |= {"probability": probability, "rule": rule}
    given, settings = {name: value for name, value in pattern.items() if value is not None}, None
    if check.choice(method, "method", ("pathwise", "pattern")) == "pattern":
        if kind is not ConstantSplit:
            raise ValueError("method='pattern' tunes a ConstantSplit only")
        if max_wait is not None:
            raise ValueError("max_wait is no option of method='pattern'")
        settings = PatternSettings(system, rule, given)
        rule = settings.rule
    elif given:
        raise ValueError(f"{next(iter(given))} is an option of method='pattern' alone")

    # Newer options count only where they are set, since released checkpoints know none of them.
    options = {**given, "policy": kind, "slots": slots, "method": method, "rule": rule}
    if max_wait is not None:
        options["max_wait"] = max_wait
    with Session(
        "routing.optimize",
        {"system": system, **options, "max_utilization": cap},
        total=(1 + 1 / _CHECK_PARTS) * slots,
        unit="slots",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        search = Search(system, cap, session, slots, recorder)
        found, success, message = _search(search, kind, settings, max_wait)
        report = _final_check(search, found)

    maxcv, broken = violation(system, found, report, cap)
    if recorder.stopped:
        success = True  # it was cut short, which is no fault of its own
    if broken:
        success = False
        message = (
            f"max_utilization={cap:g} is not met: servers {check.show(broken)} never fail, "
            f"and their utilisation exceeds it by up to {maxcv:.3g}"
        )
    if max_wait is not None:
        maxcv = max(maxcv, report.wait.mean - max_wait)
        if report.wait.interval()[0] > max_wait and not broken:
            success = False
            message = f"max_wait={max_wait:g} is not met: the least wait found is {report.wait}"
    result = search.result(found, report.drop_rate.mean)
    result.update(success=success, message=message)
    result.update(estimate=report.drop_rate, report=report, maxcv=maxcv)
    if names := system.names:
        fields = found._fields
        labels = names if len(fields) == 1 else [f"{f} {name}" for f in fields for name in names]
        result["_labels"] = {"x": [labels]}
    return recorder.conclude(result)


def _as_tunable(policy: object) -> type[Tunable]:
    """A class must have a `_tune` of its own: its parent's may not suit its rule."""
    if not (isinstance(policy, type) and issubclass(policy, Tunable) and "_tune" in vars(policy)):
        raise TypeError(
            "policy must be one of the classes that can be tuned, such as ConstantSplit, "
            f"RandomSplit and WaterFilling, not {check.show(policy)}"
        )
    return policy


def _search(
    search: Search, kind: type[Tunable], settings: PatternSettings | None, max_wait: float | None
) -> Ending:
    if settings is not None and search.system._rate:
        return pattern_search(search, ConstantSplit, settings)
    found = kind._tune(search) if max_wait is None else within_wait(search, kind, max_wait)
    message = "the budget is spent" if search.steps else "there is nothing to search for"
    return Ending(found, True, message)


def _final_check(search: Search, policy: Policy) -> Report:
    """On fresh draws."""
    total = search.totals(policy, search.budget // _CHECK_PARTS, search.address())
    error_bars = ErrorBars(search.system, policy, policy._relaxation(search.system))
    return error_bars.report(total, share=1 / (2 * _CHECK_PARTS))
