"""The front door."""

from typing import Any

from qcore import _checks as check
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Path, Rng, Workers
from qcore.compositional import _auto, _tracked
from qcore.compositional._evaluate import DEFAULT_SAMPLES, row_count
from qcore.compositional._jumps import JUMPS, warn_of_jumps
from qcore.compositional._methods import METHODS, refuse_unknown
from qcore.compositional._problem import Problem, as_problem
from qcore.compositional._search import MIN_ROWS, Callback
from qcore.compositional._shortfall import shortfall
from qcore.compositional._stream import Stream


def minimize(
    problem: Problem,
    *,
    samples: float | None = None,
    method: str = "auto",
    batch: int = 1,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    callback: Callback = None,
    checkpoint: Path | None = None,
    **options: Any,
) -> Result:
    """Find a local minimum of `problem` from samples of its noise.

    The search uses `samples` rows, 100,000 by default, and a final check at most a quarter as many
    again. `method="auto"` solves the sample-average problem, in bounded memory and with no step
    sizes. It uses each observed row once, and by default all of them. Its option `confidence`, such
    as 0.95, tightens the constraints so that all of them truly hold with that probability.

    The other methods stream, with `batch` rows a step; a multiple of 64 costs least a row. Of
    observed rows they set a fifth aside for the check, and draw from the rest with replacement.
    "adaptive" scales its own steps, and "auto" turns to it above 200 variables.

    "scgd" is the constrained SCGD of Thomdapu and Rajawat. Its `preset` is "balanced", "feasible",
    "intermediate" or "objective_first". `diminishing=True` lets the steps shrink with time, `step`
    multiplies both steps in x, `margin` tightens the constraints, and `cap` bounds the slope of the
    penalty. "nasa" and "asa" are the methods of Ghadimi, Ruszczyński and Wang. They take no
    constraints, and "asa" needs an outer function that is linear or quadratic in y. `beta` is the
    inverse length of a step, and `a` and `b` weigh new gradients and NASA's new means; all are 1
    by default.

    The result's `x` is the answer; for a streaming method, the mean of the last half of its steps.
    `x_stderr` is its standard error, or None for a streaming method and for a minimum that is not
    isolated or lies on a kink. `estimate` and `constraints` are Estimates from rows that the search
    never saw, `maxcv` is the largest violation among the second, and `method` names the method that
    ran. NASA and ASA add their paper's output, from a random step: `x_random`, the gradient
    `z_random`, the means `u_random` (NASA only) and `certificate`.
    """
    as_problem(problem)
    method = check.choice(method, "method", ["auto", *METHODS])
    count = None if samples is None else check.count(samples, "samples", low=MIN_ROWS)
    batch = check.count(batch, "batch")
    if callback is not None:
        check.function(callback, "callback")
    for noise in (problem._noise, problem._outer_noise):
        if noise is not None and noise.rows is not None and len(noise.rows) < MIN_ROWS:
            raise ValueError(f"{noise.name} needs at least {MIN_ROWS} rows for a search")

    rows, stream = problem._noise.rows, None
    if method == "auto":
        options = {"confidence": _confidence(problem, options)}
    if method == "auto" and _auto.suits(problem):
        total = row_count(problem._noise, count)
    else:
        total = count or max(DEFAULT_SAMPLES, 0 if rows is None else len(rows))
        name, given = ("adaptive", {}) if method == "auto" else (method, options)
        stream = Stream(problem, name, batch, total, given)
        options = stream.method.options

    fault = JUMPS if warn_of_jumps(problem) else ""
    arguments = {"problem": problem, "samples": count, "method": method, "batch": batch, **options}
    with Session(
        "compositional.minimize", arguments, total=total, unit="samples",
        rng=rng, workers=workers, progress=progress, checkpoint=checkpoint,
    ) as session:  # fmt: skip
        if stream is None:
            result = _auto.Search(session, problem, count, options["confidence"]).run(callback)
        else:
            result = _tracked.search(session, stream, total, callback)
    if fault:
        result.x_stderr = None
    elif result.success and result.method == "adaptive":
        fault = shortfall(problem, result.x, total, batch, session.seed)
    if fault and result.success:
        result.update(success=False, message=fault)
    return result


def _confidence(problem: Problem, options: dict[str, Any]) -> float | None:
    refuse_unknown("auto", options, {"confidence": None})
    if options.get("confidence") is None:
        return None
    confidence = check.number(options["confidence"], "confidence")
    if not 0.5 <= confidence < 1:
        raise ValueError(f"confidence must be at least 0.5 and below 1, not {confidence:g}")
    if not _auto.suits(problem):
        raise ValueError(
            "confidence needs the sample-average method, for which this problem is too large; "
            "tighten the constraints yourself"
        )
    return confidence
