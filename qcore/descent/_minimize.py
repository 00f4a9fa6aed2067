"""The two ways to solve: from samples, and from the true means."""

from collections.abc import Callable
from typing import Any

from qcore import _checks as check
from qcore._result import Result
from qcore._runner import Session
from qcore._types import Path, Rng, Workers
from qcore.descent._dual import Dual
from qcore.descent._flow_result import exact_result
from qcore.descent._flow_search import by_newton, by_sweeps
from qcore.descent._network import FlowNetwork
from qcore.descent._problem import Problem
from qcore.descent._problem_search import Search, require_room
from qcore.descent._schedule import Schedule, geometric
from qcore.descent._settings import Settings, read_settings
from qcore.descent._solve import solve
from qcore.descent._sweeps import Sweeps

MAX_SAMPLES = 10**15  # counts stay exact in a float


def minimize(
    problem: FlowNetwork | Problem,
    samples: float | None = None,
    *,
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
    """Minimise an expected cost by descent on the average of ever more samples.

    Parameters
    ----------
    problem : FlowNetwork or Problem
        What to solve.
    samples : int
        How many to draw. Of observed rows, the first `samples` are used, and by default all.
    method : "descent" or "sa"
        "sa" is the baseline: a projected step on each sample's gradient, and the iterates' mean.
    mode : None, "cyclic", "random", "jacobi" or "southwell"
        How blocks (a network's nodes) take their steps: in turn, in a new random order each time,
        all from one point, or only the most promising. None solves each model by Newton's
        method on all blocks at once, but means "cyclic" if `scaling` or `standby` is set.
    scaling : "newton", "diagonal" or "identity"
        What scales a block's gradient: its Hessian, that Hessian's diagonal, or nothing.
    standby : float
        A block rests while a chi-square test at this confidence level can't tell its gradient
        from noise. 0 turns the test off; 0.8 saves most updates for little delay.
    schedule : function or list, optional
        The number of samples at step 1, 2, ... By default a network with a `mode` adds one
        a step, and otherwise they grow geometrically.
    step, decay : float, optional
        For "sa", step k has the length `step * k**-decay`. They default to 1 and 0.6.
    price_bound : float, optional
        A fixed limit on a network's prices and tolls. By default it grows as needed.
    rng : None, int or Generator
        The source of randomness. A seed gives every method the same samples.
    workers : int, Executor or Dask Client
        Share the drawing of a network's samples. The steps themselves run in this thread.
    progress : bool
        Show a progress bar.
    callback : function, optional
        Gets the Result so far, without error bars, as the history grows. It may raise
        StopIteration.
    checkpoint : path, optional
        A file from which the same call resumes.

    Returns
    -------
    Result
        `x` minimises the average over the `samples` used (for "sa", it is the iterates' mean), with
        standard errors `x_stderr`. `updates` counts each block's steps; it and `history` leave out
        the last polish that follows a block mode.

        For a network, `x` holds the prices and then any tolls, and `fun` is the least cost on the
        samples. `cost`, `prices`, `tolls`, `flows` (while an edge is up) and `mean_flows` are
        Estimates. `maxcv` is the largest imbalance or overload on the samples. If `success` is
        false, `at_fault` lists the nodes to blame.
    """
    if not isinstance(problem, FlowNetwork | Problem):
        raise TypeError(f"problem must be a FlowNetwork or a Problem, not {check.show(problem)}")
    settings = read_settings(method, mode, scaling, standby, step, decay, price_bound)
    if callback is not None:
        check.function(callback, "callback")
    plan = _plan(problem, settings, samples, schedule)
    sweeps, spent = None, plan.last
    if isinstance(problem, Problem):
        if price_bound is not None:
            raise ValueError("price_bound applies only to a FlowNetwork")
        require_room(problem, plan.last)
    else:
        sweeps = None if settings.automatic else Sweeps(problem, settings)
        spent += 0 if problem._observed else plan.last // 4
    with Session(
        "descent.minimize",
        {"problem": problem, "samples": plan.last, "schedule": plan, **vars(settings)},
        total=spent,
        unit="samples",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        if isinstance(problem, Problem):
            return Search(problem, settings, plan, session).run(callback)
        if sweeps is None:
            return by_newton(problem, settings, plan, session, callback)
        return by_sweeps(sweeps, plan, session, callback)


def _plan(problem: FlowNetwork | Problem, settings: Settings, samples: Any, given: Any) -> Schedule:
    rows = problem._observed
    if samples is None and not rows:
        raise TypeError("samples is required, unless the noise is observed rows")
    budget = rows if samples is None else check.count(samples, "samples", high=MAX_SAMPLES)
    budget = min(budget, rows or budget)
    if settings.method == "sa":
        if given is not None:
            raise ValueError("schedule does not apply to method='sa'")
    elif given is None and settings.automatic:
        given = geometric(budget, 4, 256)
    elif given is None and isinstance(problem, Problem):
        given = geometric(budget, 1.1, 1)
    return Schedule(given, budget)


def exact(network: FlowNetwork, *, price_bound: float | None = None) -> Result:
    """Solve a network on the true means of its supplies and availabilities.

    Parameters
    ----------
    network : FlowNetwork
        If it was built from observations, their means stand in, and the error bars say how
        far off they may be.
    price_bound : float, optional
        As for `minimize`.

    Returns
    -------
    Result
        With the same fields as from `minimize`, and standard errors of 0.
    """
    check.instance(network, "network", FlowNetwork, "a FlowNetwork")
    if network._observed:
        return minimize(network, schedule=[network._observed], price_bound=price_bound, rng=0)
    if price_bound is not None:
        price_bound = check.number(price_bound, "price_bound", positive=True, high=1e100)
    return exact_result(solve(Dual(network, network._uptime, network._mean), price_bound))
