"""Simulation of any of the six models."""

import math

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._run.session import Session
from qcore._types import Path, Rng, State, Workers
from qcore.productform._averages import Averages, Reading
from qcore.productform._census import Census
from qcore.productform._chains import check_horizon, plan, usual_warm_up
from qcore.productform._engines import event_rate
from qcore.productform._exact import wants_covariance
from qcore.productform._network import Network, checked_model
from qcore.productform._report import Report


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
    census = None if states is None else Census(states)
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
                plan(model, end - begin, census),
                (session.seed, segment),
                census=census,
                snapshots=math.inf if covariance else 0,
            )

        total = session.extend(
            time,
            "time",
            make_job,
            shortfall=None if rtol is None else lambda total: _width(model, total) / rtol,
            first=max(128 * usual_warm_up(model), 1e4 / (event_rate(model) or 1e-100)),
        )
    reading = Reading(model, total)
    if doubt := reading.doubt():
        warn(doubt)
    return reading.report(states, time if math.isclose(reading.time, time) else reading.time)


def _width(model: Network, total: State) -> float:
    """The widest half-interval, as a share of its value."""
    reading = Reading(model, total)
    if reading.doubt():
        return math.inf
    estimates, widest = reading.estimates(), 0.0
    for estimate in estimates["occupancy"], estimates["blocking"]:
        reach = estimate.interval()[1] - estimate.mean
        widest = max(widest, float(np.max(reach / np.maximum(abs(estimate.mean), 1e-100))))
    return widest
