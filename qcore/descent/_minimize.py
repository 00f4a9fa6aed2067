"""The two ways to solve: from samples, and from the true means."""

from collections.abc import Callable
from typing import Any

from qcore import _checks as check
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Path, Rng, Workers
from qcore.descent._flow.network import FlowNetwork
from qcore.descent._flow.result import exact_result
from qcore.descent._method.search import Request, SampledProblem
from qcore.descent._method.settings import Algorithm, read_price_bound, read_settings
from qcore.descent._method.team import Team

MAX_SAMPLES = 10**15  # below 2**53, so counts stay exact in a float


def minimize(
    problem: SampledProblem,
    *,
    samples: float | None = None,
    method: str = "descent",
    mode: str | None = None,
    scaling: str = "newton",
    standby: float = 0.0,
    schedule: Any = None,
    step: float | None = None,
    decay: float | None = None,
    price_bound: float | None = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    checkpoint: Path | None = None,
) -> Result:
    """Minimise the expected cost of a `FlowNetwork`, a `Problem` or an `Allocation`, from samples.

    The search draws `samples` samples, and a final check a quarter as many again. Of observed rows
    it takes the first `samples`, and by default all. `schedule`, a list or a function of the step,
    gives their number at step 1, 2, ...

    By default each step is Newton's method on all variables. With a `mode`, blocks (a network's
    nodes) move in turn ("cyclic"), in a new order each time ("random"), all from one point
    ("jacobi"), or only the most promising ("southwell"). `scaling` divides a block's gradient by
    its Hessian ("newton"), by that Hessian's "diagonal" or by the "identity". A block rests while a
    chi-square test at the confidence level `standby` can't tell its gradient from noise. Either of
    these options without a `mode` means "cyclic". `method="sa"` is the baseline: step k follows one
    sample's gradient by `step * k**-decay` (1 and 0.6 by default), and the answer is the iterates'
    mean. `price_bound` fixes the limit on a network's prices and tolls, which otherwise grows.

    `rng` gives every method the same samples. `workers` share a large network's blocks and the
    sums over samples, to the same bits. `progress` shows a bar, and the same call resumes from the
    file `checkpoint`. `callback` gets the result so far, without error bars, and may raise
    StopIteration.

    The result has `x` with its `x_stderr`, and `fun`, the objective on the `samples` used.
    `updates` counts each block's steps; it and `history` leave out the polish that ends a block
    mode. For a network, `x` holds the prices and then any tolls. `cost`, `prices`, `tolls`, `flows`
    (while an edge is up) and `mean_flows` are Estimates, `maxcv` is the largest imbalance or
    overload on the samples, and `at_fault` lists the nodes to blame if `success` is false. For an
    allocation, `x` holds the constraints' prices, each of which is a block. `prices`, `cost` and
    `constraints` are Estimates, `decide(xi)` gives the decisions, and `at_fault` lists constraints.
    """
    if not isinstance(problem, SampledProblem):
        kinds = "a FlowNetwork or a Problem or an Allocation"
        raise TypeError(f"problem must be {kinds}, not {check.show(problem)}")
    settings = read_settings(method, mode, scaling, standby, step, decay, price_bound)
    if callback is not None:
        check.function(callback, "callback")
    budget = _budget(samples, problem._observed)
    if settings.algorithm is Algorithm.BASELINE and schedule is not None:
        raise ValueError("schedule does not apply to method='sa'")
    team = Team(workers)
    search = problem._search(Request(settings, budget, schedule, team))
    with (
        Session(
            "descent.minimize",
            {
                "problem": problem,
                "samples": search.plan.last,
                "schedule": search.plan,
                **vars(settings),
            },
            total=search.draws,
            unit="samples",
            rng=rng,
            workers=workers,
            progress=progress,
            checkpoint=checkpoint,
        ) as session,
        team,
    ):
        return search.run(session, callback)


def _budget(samples: Any, observed: int) -> int:
    if samples is None and not observed:
        raise TypeError("samples is required, unless the noise is observed rows")
    budget = observed if samples is None else check.count(samples, "samples", high=MAX_SAMPLES)
    return min(budget, observed or budget)


def exact(network: FlowNetwork, *, price_bound: float | None = None) -> Result:
    """The result of `minimize` with no error, from the true means of a `network`.

    For a network built from observations, their means stand in, and the error bars say how far off
    those may be. `price_bound` is as for `minimize`.
    """
    check.instance(network, "network", FlowNetwork, "a FlowNetwork")
    if network._observed:
        return minimize(network, schedule=[network._observed], price_bound=price_bound, rng=0)
    return exact_result(network._source, read_price_bound(price_bound))
