"""The front door."""

from typing import Any, Protocol

from qcore import _checks as check
from qcore._run.recorder import Callback, Recorder
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Floats, Path, Rng, Workers
from qcore.compositional._diagnostics.jumps import JUMPS, warn_of_jumps
from qcore.compositional._evidence.supply import MIN_ROWS
from qcore.compositional._gradient_only.search import GradientSearch
from qcore.compositional._problem import Problem, as_problem
from qcore.compositional._sample_average.search import SampleAverageSearch
from qcore.compositional._streaming.method import refuse_unknown
from qcore.compositional._streaming.methods import DEFAULT_METHOD, METHODS
from qcore.compositional._streaming.search import StreamingSearch


class _Search(Protocol):
    """A search whose options have been checked."""

    total: int  # the rows that it spends
    options: dict[str, object]  # in the normal form by which a checkpoint knows them

    def run(self, session: Session, recorder: Recorder) -> Result:
        """Return the answer, with its final check."""

    def fault(self, x: Floats, seed: int) -> str:
        """Say what else is wrong with an answer that passed that check."""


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
    as 0.95, tightens the inequalities so that all of them truly hold with that probability. Above
    200 variables it uses gradients alone, sets a fifth of observed rows aside, and offers neither
    `confidence` nor `x_stderr`.

    The other methods stream, with `batch` rows a step; a multiple of 64 costs least a row. Of
    observed rows they set a fifth aside for the check, and draw from the rest with replacement.
    "adaptive" scales its own steps, and "auto" turns to it for a large problem with a callback.

    "scgd" is the constrained SCGD of Thomdapu and Rajawat. Its `preset` is "balanced", "feasible",
    "intermediate" or "objective_first", and `exponents=(a, b, c)` replaces the preset's steps by
    T^-a for the objective, T^-b for the means and T^-c for the penalty. `diminishing=True` lets the
    steps shrink with time, `step` multiplies both steps in x, `margin` tightens the constraints,
    and `cap` bounds the slope of the penalty. "nasa" and "asa" are the methods of Ghadimi,
    Ruszczyński and Wang. They take no constraints, and "asa" needs an outer function that is linear
    or quadratic in y. `beta` is the inverse length of a step, and `a` and `b` weigh new gradients
    and NASA's new means; all are 1 by default. `tau` replaces their step sizes: it is a number, an
    array, or a function of the step's number k = 0, 1, ..., and is cut to min(1, 1/a, 1/b).

    With the extra `jit`, a long streaming run with `batch=1` compiles its step to machine code.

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
    recorder = Recorder(callback, len(problem.x0))
    for noise in (problem._noise, problem._outer_noise):
        if noise is not None and noise.rows is not None and len(noise.rows) < MIN_ROWS:
            raise ValueError(f"{noise.name} needs at least {MIN_ROWS} rows for a search")

    search = _search_for(problem, count, method, batch, options)
    jumps = warn_of_jumps(problem)
    arguments = {"problem": problem, "samples": count, "method": method, "batch": batch}
    with Session(
        "compositional.minimize", arguments | search.options, total=search.total, unit="samples",
        rng=rng, workers=workers, progress=progress, checkpoint=checkpoint,
    ) as session:  # fmt: skip
        result = recorder.conclude(search.run(session, recorder))
    if jumps:
        result.x_stderr = None
    if result.success and (fault := JUMPS if jumps else search.fault(result.x, session.seed)):
        result.update(success=False, message=fault)
    return result


def _search_for(
    problem: Problem, samples: int | None, method: str, batch: int, options: dict[str, Any]
) -> _Search:
    if method != "auto":
        return StreamingSearch(problem, samples, method, batch, options)
    confidence = _confidence(options)
    if SampleAverageSearch.suits(problem):
        return SampleAverageSearch(problem, samples, confidence)
    if confidence is not None:
        raise ValueError(
            "confidence needs whole Jacobians, for which this problem is too large; "
            "tighten the constraints yourself"
        )
    if GradientSearch.suits(problem):
        return GradientSearch(problem, samples)
    return StreamingSearch(problem, samples, DEFAULT_METHOD, batch, {})


def _confidence(options: dict[str, Any]) -> float | None:
    refuse_unknown("auto", options, {"confidence": None})
    if options.get("confidence") is None:
        return None
    confidence = check.number(options["confidence"], "confidence")
    if not 0.5 <= confidence < 1:
        raise ValueError(f"confidence must be at least 0.5 and below 1, not {confidence:g}")
    return confidence
