"""The front door."""

from typing import Any

from qcore import _checks as check
from qcore._result import Result
from qcore._runner import Session
from qcore._types import Path, Rng, Workers
from qcore.compositional import _auto, _tracked
from qcore.compositional._evaluate import DEFAULT_SAMPLES
from qcore.compositional._jumps import warn_of_jumps
from qcore.compositional._methods import METHODS, refuse_unknown
from qcore.compositional._problem import Problem, as_problem
from qcore.compositional._search import MIN_ROWS, Callback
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

    Parameters
    ----------
    problem : Problem
    samples : int, optional
        The rows that the search may use; 100,000 by default. The final check draws at most a
        quarter as many again. On observed rows "auto" uses each once, and by default all of them.
        The other methods set a fifth aside for the check, and draw from the rest with replacement.
    method : {"auto", "adaptive", "scgd", "nasa", "asa"}
        "auto" solves the sample-average problem, in bounded memory and with no step sizes. Above
        200 variables it turns to "adaptive", a streaming method whose steps need no tuning either.
        "scgd" is the constrained SCGD of Thomdapu and Rajawat. "nasa" and "asa" are the methods of
        Ghadimi, Ruszczyński and Wang, and take no constraints; "asa" needs an outer function that
        is linear or quadratic in y.
    batch : int
        Rows a step, for the streaming methods. A multiple of 64 costs least for each row.
    rng : None, int or numpy.random.Generator
        The seed.
    workers : int, Executor or dask.distributed.Client
        Threads (-1 for all cores), or where to send the work. They share the rows beyond the
        buffer of "auto", and the final check. The answer does not depend on them.
    progress : bool
        Whether to show a progress bar.
    callback : callable, optional
        Gets the Result so far after each stage, and may raise StopIteration to end the search.
    checkpoint : path, optional
        A file from which the same call resumes.
    **options
        For "auto": `confidence`, such as 0.95, tightens the constraints so that all of them truly
        hold with that probability.

        For "scgd": `preset` is "balanced", "feasible", "intermediate" or "objective_first";
        `diminishing=True` lets steps shrink with time in place of being constant; `step` multiplies
        both of the steps in x; `margin` tightens the constraints (under "feasible" it shrinks with
        the horizon); `cap` bounds the slope of the penalty.

        For "nasa" and "asa": `beta` is the inverse length of a gradient step, and `a` and `b` weigh
        new gradients and new means; all are 1 by default. "asa" keeps no means, so `b` is idle.

    Returns
    -------
    Result
        `x` is the answer; for a streaming method, the mean of the last half of its steps.
        `x_stderr` is its standard error, or None where there is none: for the streaming methods,
        and for a minimum that is not isolated or lies on a kink of an outer function. `estimate`
        and `constraints` are Estimates from rows that the search never saw, `fun` is the mean of
        the first, and `maxcv` is the largest violation in the second. `method` names the method
        that ran. NASA and ASA add the output of their paper, at a random step: `x_random`, the
        gradient `z_random`, the means `u_random` (NASA only) and `certificate`.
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
    total = count or DEFAULT_SAMPLES
    if method == "auto":
        options = {"confidence": _confidence(problem, options)}
    if method == "auto" and _auto.suits(problem):
        total = total if rows is None else min(count or len(rows), len(rows))
    else:
        total = count or max(total, 0 if rows is None else len(rows))
        name, given = ("adaptive", {}) if method == "auto" else (method, options)
        stream = Stream(problem, name, batch, total, given)
        options = stream.method.options

    warn_of_jumps(problem)
    arguments = {"problem": problem, "samples": count, "method": method, "batch": batch, **options}
    with Session(
        "compositional.minimize", arguments, total=total, unit="samples",
        rng=rng, workers=workers, progress=progress, checkpoint=checkpoint,
    ) as session:  # fmt: skip
        if stream is None:
            return _auto.Search(session, problem, count, options["confidence"]).run(callback)
        return _tracked.search(session, stream, total, callback)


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
