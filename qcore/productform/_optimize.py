"""The best rates for a model, found by simulation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._run.recorder import notify
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._types import Path, Rng, State, Workers
from qcore.productform import _periods
from qcore.productform._averages import Reading
from qcore.productform._chains import check_horizon
from qcore.productform._forecast import NotFinite
from qcore.productform._network import Network
from qcore.productform._objectives import Blocking, Objective, Target
from qcore.productform._search import Schedule, Search
from qcore.productform._stations import OpenNetwork
from qcore.productform._verdict import Check, jackknife, missed_entries

_MOST_PERIODS = {"newton": 10**4, "gradient": 10**12}


def optimize(
    model: Network,
    objective: Target | Blocking | Objective,
    *,
    time: float,
    bounds: Any = None,
    method: str = "newton",
    step: Schedule = None,
    period: Schedule = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Tune the `rates` of `model` to `objective`, within `time` units of simulated time.

    `objective` is a Target, a Blocking or an Objective. `bounds` is `(lower, upper)` for the rates,
    each a number or an array, and by default a millionfold either side of the model's own. An open
    network is also kept stable.

    `method="newton"` needs no settings. `method="gradient"` is that of Sanders, Borst and van
    Leeuwaarden: it watches for `period`, then moves the logarithms of the rates by `step` times the
    gradient. Each is a number or a function of the step's number n, from 1, and they default to
    n + 1 and 1/n. Newton's method takes them too: its `step`, at most 1, is the weight of the last
    period against all before.

    `rng`, `workers`, `progress` and `checkpoint` are as in `simulate`, but a checkpoint can't be
    extended. `callback` gets the Result so far, and may raise StopIteration.

    The Result has the rates `x` and the `model` with those rates. A fresh simulation of at most a
    quarter of `time` gives `report`, and from it `estimate` and `fun`. For a Target, they are the
    worst relative miss, `maxcv` is the worst absolute one, and `missed` lists the entries that were
    not reached, or could not be confirmed.
    """
    search = Search(model, objective, bounds, method, step, period)
    if isinstance(model, OpenNetwork):
        _keep_stable(search, model)
    time = check_horizon(model.with_rates(search.rates(search.start()["logs"])), time)
    most = _MOST_PERIODS[search.method]
    if period is not None and not callable(period) and time / period > most:
        raise ValueError(f"period is too short: method={method!r} takes at most {most:,} periods")
    if callback is not None:
        check.function(callback, "callback")
    with Session(
        "productform.optimize",
        {**search.arguments(), "time": time},
        total=1.25 * time,
        unit="time",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        course = _periods.Course(search, session, time)
        rows: list[State] = []
        message = "the budget is spent"
        try:
            for state in getattr(_periods, search.method)(course):
                rows.append({name: state[name] for name in ("logs", "steps", "elapsed", "fun")})
                if notify(callback, lambda: _result(search, rows, "the search goes on")):
                    message = "the callback stopped the search"
                    break
        except NotFinite as error:
            result = _result(search, rows[:-1], str(error))
            result.update(success=False, estimate=Estimate(result.fun, math.inf))
            return result
        result = _result(search, rows, message)
        spent = rows[-1]["elapsed"]
        job = Check(result.model, spent / 4, session.seed, course.census)
        if result.message.startswith("the callback") and checkpoint is not None:
            # The file must stay fit to resume the whole search, so this check stays out of it.
            with Session("productform.optimize", {}, rng=0, workers=workers) as aside:
                total = aside.run(job)
        else:
            total = session.run(job)
    _judge(result, search, state, total)
    return result


def _keep_stable(search: Search, model: OpenNetwork) -> None:
    needed = np.maximum(model._visits / np.minimum(model.servers, 1e9), 1e-100)
    search.ceiling = -np.log(needed)
    margin = 1e-7 if search.method == "newton" else 1e-3
    too_slow = search.upper < needed * math.exp(margin)
    if too_slow.any():
        raise ValueError(f"bounds leave the network unstable at {model._name(too_slow)}")
    search.lower = np.maximum(search.lower, needed * math.exp(margin))
    search.box[1] = -np.log(search.lower)


def _result(search: Search, rows: list[State], message: str) -> Result:
    last = rows[-1] if rows else {**search.start(), "fun": math.nan}
    x = search.rates(last["logs"])
    history = {
        "spent": np.array([row["elapsed"] for row in rows]),
        "fun": np.array([row["fun"] for row in rows]),
        "x": search.rates(np.reshape([row["logs"] for row in rows], (-1, len(x)))),
    }
    return Result(
        x=x,
        fun=last["fun"],
        success=False,
        message=message,
        nit=last["steps"],
        history=history,
        estimate=None,
        model=search.model.with_rates(x),
        report=None,
        maxcv=0.0,
        missed=np.zeros(0, np.int64),
    )


def _judge(result: Result, search: Search, last: State, total: State) -> None:
    model, objective = result.model, search.objective
    reading = Reading(model, total)
    states = search.states if "visits" in total["moments"] else None
    result.update(report=reading.report(states, reading.time), success=True)
    if isinstance(objective, Target):
        occupancy = result.report.occupancy
        misses, scale = objective._misses(occupancy.mean)
        worst = np.argmax(misses / scale)
        error = occupancy.stderr[worst] / scale[worst]
        result.estimate = Estimate(misses[worst] / scale[worst], error, dof=occupancy.dof)
        missed = missed_entries(search, last, reading)
        _explain(result, search, missed, reading)
        result.maxcv = float(misses.max())
    else:
        result.estimate = jackknife(objective, reading)
        if not math.isfinite(result.estimate.mean):
            result.success = False
            result.message = f"the objective is {result.estimate.mean} in the final check"
        elif not math.isfinite(result.estimate.stderr):
            result.success = False
            result.message = "the objective is not finite within the noise of the final check"
    result.fun = result.estimate.mean
    if result.success and (doubt := reading.doubt()):
        warn(f"in the final check, {doubt}")


def _explain(result: Result, search: Search, missed: Any, reading: Reading) -> None:
    assert isinstance(search.objective, Target)
    model = search.model
    bound = (result.x <= search.lower) | (result.x >= search.upper)
    if model._out_of_reach(search.objective.occupancy).any():
        cause = "no rates can reach it"
    elif not reading.too_short() and (slow := reading.slow_entries()).any():
        missed = missed | slow
        cause = "the model mixes too slowly at these rates, so it may be out of reach"
    elif bound.any():
        cause = f"it may be out of reach, since the bounds hold back {model._name(bound)}"
    else:
        cause = "it needs more time, or is out of reach"
    # Such a check would pass an entry that never left its least value.
    blurred = 3 * result.report.occupancy.stderr > search.objective.occupancy - model._range[0]
    if missed.any():
        message = f"the target is missed at {model._name(missed)}: {cause}"
        result.update(success=False, message=message, missed=np.flatnonzero(missed))
    elif blurred.any():
        message = f"the final check is too noisy to confirm {model._name(blurred)}: raise time"
        result.update(success=False, message=message, missed=np.flatnonzero(blurred))
    elif result.message == "the budget is spent":
        result.message = "the target is met, within the noise of the run"
