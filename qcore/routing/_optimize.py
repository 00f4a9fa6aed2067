"""The search for the policy that drops least."""

import math
from collections.abc import Callable

import numpy as np

from qcore import _checks as check
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Floats, Path, Rng, Workers
from qcore.routing._bound import require_cycles
from qcore.routing._lanes import LANES
from qcore.routing._marginal import best_split
from qcore.routing._memory import outlook
from qcore.routing._pattern import pattern_search
from qcore.routing._policies import ConstantSplit, Policy, RandomSplit, Split, WaterFilling
from qcore.routing._probe import Search
from qcore.routing._report import Report
from qcore.routing._simulate import Measure, warm_up
from qcore.routing._system import System, as_system
from qcore.routing._verdict import conclude
from qcore.routing._water import tune

FEWEST_SLOTS = 1000


def optimize(
    system: System,
    policy: type[Policy] = ConstantSplit,
    *,
    slots: float = 10**7,
    method: str = "pathwise",
    rule: str | None = None,
    max_utilization: float = 0.95,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    checkpoint: Path | None = None,
) -> Result:
    """Tune a `ConstantSplit`, `RandomSplit` or `WaterFilling` (pass the class) to drop least.

    The search simulates at most `slots` slots, and a final check at most a quarter as many again.
    `method="pathwise"` follows derivatives measured along the run, and has nothing to tune.
    `method="pattern"` is the paper's search for a constant split; its `rule` for the length of an
    evaluation is "practical" (the default) or "certified". A server that never fails would take
    all the work and queue it for ever, so its load is kept within `max_utilization`.

    The result has the tuned `policy`, and `x`, its weights, or its slopes and then its offsets.
    `report` is the final check, `estimate` its drop rate, and `maxcv` the most by which a
    utilisation exceeds its cap. `slots` is the number that the search spent.
    """
    system = as_system(system)
    if not any(policy is kind for kind in (ConstantSplit, RandomSplit, WaterFilling)):
        raise TypeError(
            "policy must be one of the classes ConstantSplit, RandomSplit and WaterFilling, "
            f"not {check.show(policy)}"
        )
    slots = check.count(slots, "slots", low=FEWEST_SLOTS)
    cap = check.number(max_utilization, "max_utilization", positive=True, high=1)
    if callback is not None:
        check.function(callback, "callback")
    if check.choice(method, "method", ("pathwise", "pattern")) == "pattern":
        rule = check.choice(
            "practical" if rule is None else rule, "rule", ("practical", "certified")
        )
        if policy is not ConstantSplit:
            raise ValueError("method='pattern' tunes a ConstantSplit only")
        require_cycles(system)
    elif rule is not None:
        raise ValueError("rule is an option of method='pattern' alone")

    options = {"policy": policy, "slots": slots, "method": method, "rule": rule}
    with Session(
        "routing.optimize",
        {"system": system, **options, "max_utilization": cap},
        total=1.25 * slots,
        unit="slots",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        search = Search(system, session, slots, callback)
        found: Policy
        if rule is not None and system._rate:
            found, success, message = pattern_search(search, rule)
        else:
            found, success, message = _descend(search, policy, cap), True, "the budget is spent"
            message = message if search.rows else "there is nothing to search for"
        report = _check(search, found)

    maxcv, broken = _violation(system, found, report, cap)
    if search.stopped:
        success, message = False, "the callback stopped the search"
    elif broken:
        success, message = (
            False,
            (
                f"max_utilization={cap:g} is not met: servers {check.show(broken)} never fail, "
                f"and their utilisation exceeds it by up to {maxcv:.3g}"
            ),
        )
    result = search.result(found, report.drop_rate.mean, message)
    result.update(success=success, estimate=report.drop_rate, report=report, maxcv=maxcv)
    return result


def _start(system: System, cap: float) -> tuple[Floats, bool]:
    """Fill the servers that never fail up to their cap. Also says if a choice is left."""
    service, reliable = system._service_rate, system.failure == 0
    weights = np.full(len(service), 1 / len(service))
    if system._rate == 0:
        return weights, False
    room = np.where(reliable, cap * service / system._rate, 0)
    if room.sum() >= 1 or reliable.all():
        return (room / room.sum() if room.any() else weights), False
    capacity = np.where(reliable, 0, service if service[~reliable].any() else 1)
    return room + (1 - room.sum()) * capacity / capacity.sum(), bool((~reliable).sum() > 1)


def _descend(search: Search, kind: type[Policy], cap: float) -> Policy:
    system = search.system
    weights, open_choice = _start(system, cap)
    split_kind = kind if issubclass(kind, Split) else ConstantSplit
    split = split_kind(weights)
    if open_choice:
        slots = search.budget if kind is split_kind else search.budget // 8
        split = best_split(search, split_kind, weights, slots, record=kind is split_kind)
    if kind is split_kind:
        return split
    if system._rate == 0 or len(weights) == 1 or not system.failure.any():
        service = system._service_rate
        floor = 1e-6 * service.max() or 1.0
        return WaterFilling(1 / np.maximum(service, floor), np.zeros(len(service)))
    return tune(search, ConstantSplit(split.weights), cap)


def _check(search: Search, policy: Policy) -> Report:
    """On fresh draws, in a quarter of the budget with the warm-up counted in."""
    system, quarter = search.system, search.budget // 4
    ahead = outlook(system, policy)
    slots = quarter // 2
    if isinstance(policy, Split):  # whose warm-up is known beforehand
        slots = int(quarter - min(max(LANES * warm_up(ahead, quarter), quarter / 16), slots))
    job = Measure(system, policy, ahead, slots, slots, search.address(), within=True)
    return conclude(system, policy, ahead, search.session.run(job), share=1 / 8)


def _violation(
    system: System, policy: Policy, report: Report, cap: float
) -> tuple[float, list[int]]:
    """The worst excess over the cap, and the servers whose excess is beyond doubt."""
    service, reliable = system._service_rate, system.failure == 0
    if isinstance(policy, Split):
        load, noise = policy.weights * system._rate, np.zeros(len(service))
    elif reliable.all() and system._rate > cap * service.sum():
        load, noise = _start(system, cap)[0] * system._rate, np.zeros(len(service))
    else:
        load, noise = report.throughput.mean, math.sqrt(2) * report.throughput.stderr
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.where(reliable & (load > 0), load / service - cap, 0)
    excess[excess < 1e-12] = 0
    broken = (excess > 0) & (load - 3 * noise > cap * service)
    return float(excess.max()), np.flatnonzero(broken).tolist()
