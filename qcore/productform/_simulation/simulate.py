"""Simulation of any model."""

import math

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._run.session import Session
from qcore._types import Path, Rng, Workers
from qcore.productform._averages import Totals
from qcore.productform._exact.solve import wants_covariance
from qcore.productform._network import Network, checked_model
from qcore.productform._report import Report
from qcore.productform._simulation.analysis import Averages, OutputAnalysis
from qcore.productform._simulation.chains import check_horizon, plan

_FIRST_WARM_UPS, _FIRST_EVENTS = 128, 1e4  # chosen: the least run on which `rtol` may stop


def simulate(
    model: Network,
    *,
    time: float,
    frequencies: bool = False,
    covariance: bool = False,
    rtol: float | None = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Report:
    """Estimate the long-run averages of `model` from `time` units of its time.

    The time is shared among independent chains, whose scatter gives the error bars. A warm-up of at
    most as much again comes on top, with a warning where that is too little.

    `frequencies=True` adds the share of time in every state, and `covariance=True` the covariance
    of the occupancies. With `rtol`, the run stops as soon as the 95% interval of every occupancy
    and every blocking probability is within that share of its value, and `time` is only the cap.

    `rng` is None, a seed or a Generator. `workers` is a number of threads (-1 for all cores), an
    Executor or a Dask Client, and does not change the answer. `progress` shows a bar. `checkpoint`
    is a file from which the same call resumes, or which a longer `time` extends.
    """
    model = checked_model(model)
    time = check_horizon(model, time)
    covariance = wants_covariance(model, covariance)
    if rtol is not None:
        rtol = check.number(rtol, "rtol", positive=True, high=1)
    states = model._list_states() if check.flag(frequencies, "frequencies") else None
    listing = None if states is None else model._listing(states)
    arguments = {"model": model, "frequencies": frequencies, "covariance": covariance}
    with Session(
        "productform.simulate",
        arguments,
        total=time,
        unit="time",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:

        def make_job(begin: float, end: float, segment: int) -> Averages:
            return Averages(
                model,
                plan(model, end - begin, listing),
                (session.seed, segment),
                listing=listing,
                snapshots=math.inf if covariance else 0,
            )

        total = session.extend(
            time,
            "time",
            make_job,
            shortfall=None if rtol is None else lambda total: _width(model, total) / rtol,
            first=max(
                _FIRST_WARM_UPS * model._warm_up, _FIRST_EVENTS / (model._event_rate or 1e-100)
            ),
        )
    analysis = OutputAnalysis(model, total)
    if warning := analysis.bias_warning():
        warn(warning)
    return analysis.report(states, time if math.isclose(analysis.time, time) else analysis.time)


def _width(model: Network, total: Totals) -> float:
    """The widest half-interval, as a share of its value."""
    analysis = OutputAnalysis(model, total)
    if analysis.bias_warning():
        return math.inf
    estimates, widest = analysis.estimates(), 0.0
    for estimate in estimates["occupancy"], estimates["blocking"]:
        reach = estimate.interval()[1] - estimate.mean
        widest = max(widest, float(np.max(reach / np.maximum(abs(estimate.mean), 1e-100))))
    return widest
