"""The best rates for a model, found by simulation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qcore._errors import warn
from qcore._run.recorder import Recorder
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._types import Path, Rng, Workers
from qcore.productform._network import Network
from qcore.productform._optimize.final_check import FinalCheck, jackknife, missed_entries
from qcore.productform._optimize.objectives import Blocking, Objective, Target
from qcore.productform._optimize.periods import METHODS, Observer
from qcore.productform._optimize.search import Progress, RateSearch, Schedule
from qcore.productform._optimize.surrogate import NotFinite
from qcore.productform._simulation.analysis import OutputAnalysis
from qcore.productform._simulation.chains import check_horizon

# Chosen: a checkpoint keeps each of Newton's periods, and only the last of the gradient method's.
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
    search = RateSearch(model, objective, bounds, method, step, period)
    search.keep_stable()
    time = check_horizon(model.with_rates(search.rates(search.start()["logs"])), time)
    most = _MOST_PERIODS[search.method]
    if period is not None and not callable(period) and time / period > most:
        raise ValueError(f"period is too short: method={method!r} takes at most {most:,} periods")
    recorder = Recorder(callback, len(search.lower))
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
        observer = Observer(search, session, time)
        steps = [0]  # at the start, and at each row of the history
        try:
            for last in METHODS[search.method](observer):
                assert last["fun"] is not None
                recorder.add(last["elapsed"], last["fun"], x=search.rates(last["logs"]))
                steps.append(last["steps"])
                if recorder.notify(lambda: _result(search, recorder, steps[-1])):
                    break
        except NotFinite as error:
            del recorder.tables[-1:]  # the rates at which it failed
            result = _result(search, recorder, steps[len(recorder)])
            result.update(message=str(error), estimate=Estimate(result.fun, math.inf))
            return result
        result = _result(search, recorder, steps[-1])
        job = FinalCheck(result.model, last["elapsed"] / 4, session.seed, observer.listing)
        if recorder.stopped and checkpoint is not None:
            # The file must stay fit to resume the whole search, so this check stays out of it.
            with Session("productform.optimize", {}, rng=0, workers=workers) as aside:
                total = aside.run(job)
        else:
            total = session.run(job)
    analysis = OutputAnalysis(result.model, total)
    _judge(result, search, last, analysis)
    if recorder.conclude(result).success and (warning := analysis.bias_warning()):
        warn(f"in the final check, {warning}")
    return result


def _result(search: RateSearch, recorder: Recorder, steps: int) -> Result:
    result = recorder.result(nit=steps)
    if result.x is None:
        result.x = search.rates(search.start()["logs"])
    model = search.model.with_rates(result.x)
    result.update(model=model, report=None, maxcv=0.0, missed=np.zeros(0, np.int64))
    if model._names:
        result["_labels"] = {"x": [model._names]}
    return result


def _judge(result: Result, search: RateSearch, last: Progress, analysis: OutputAnalysis) -> None:
    objective = search.objective
    states = search.states if "visits" in analysis.total["moments"] else None
    result.update(
        report=analysis.report(states, analysis.time), success=True, message="the budget is spent"
    )
    if isinstance(objective, Target):
        occupancy = result.model._tuned_occupancy(analysis)
        misses, scale = objective._misses(occupancy.mean)
        worst = np.argmax(misses / scale)
        error = occupancy.stderr[worst] / scale[worst]
        result.estimate = Estimate(misses[worst] / scale[worst], error, dof=occupancy.dof)
        missed = missed_entries(search, last, analysis)
        _explain(result, search, missed, analysis)
        result.maxcv = float(misses.max())
    else:
        result.estimate = jackknife(objective, analysis)
        if not math.isfinite(result.estimate.mean):
            result.success = False
            result.message = f"the objective is {result.estimate.mean} in the final check"
        elif not math.isfinite(result.estimate.stderr):
            result.success = False
            result.message = "the objective is not finite within the noise of the final check"
    result.fun = result.estimate.mean


def _explain(result: Result, search: RateSearch, missed: Any, analysis: OutputAnalysis) -> None:
    assert isinstance(search.objective, Target)
    model = search.model
    bound = (result.x <= search.lower) | (result.x >= search.upper)
    if model._out_of_reach(search.objective.occupancy).any():
        cause = "no rates can reach it"
    elif not analysis.too_short() and (slow := analysis.slow_entries()).any():
        missed = missed | slow
        cause = "the model mixes too slowly at these rates, so it may be out of reach"
    elif bound.any():
        cause = f"it may be out of reach, since the bounds hold back {model._name(bound)}"
    else:
        cause = "it needs more time, or is out of reach"
    # Such a check would pass an entry that never left its least value.
    noise = result.model._tuned_occupancy(analysis).stderr
    blurred = 3 * noise > search.objective.occupancy - model._range[0]
    if missed.any():
        message = f"the target is missed at {model._name(missed)}: {cause}"
        result.update(success=False, message=message, missed=np.flatnonzero(missed))
    elif blurred.any():
        message = f"the final check is too noisy to confirm {model._name(blurred)}: raise time"
        result.update(success=False, message=message, missed=np.flatnonzero(blurred))
    else:
        result.message = "the target is met, within the noise of the run"
