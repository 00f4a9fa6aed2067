"""Long-run averages without simulation."""

from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._stats.estimate import Estimate
from qcore.productform._network import Network, checked_model
from qcore.productform._report import Report

MAX_COVARIANCE = 1500  # chosen: entries of a state


def exact(model: Network, *, frequencies: bool = False, covariance: bool = False) -> Report:
    """The long-run averages of `model`, as a Report whose standard errors are 0.

    `frequencies=True` adds the states and their probabilities, and `covariance=True` the covariance
    of the occupancies. Where there are too many states, a quick ValueError points to `simulate`.
    """
    model = checked_model(model)
    covariance = wants_covariance(model, covariance)
    states = model._list_states() if check.flag(frequencies, "frequencies") else None
    fields = model._solve(covariance)
    wait = fields.pop("wait", None)
    log_normalizer = float(fields.pop("log_normalizer"))
    if states is not None:
        logs = model._log_weights(states)
        law = np.exp(logs - logs.max())
        complete = np.isfinite(model._range[1]).all()
        fields["frequencies"] = law / law.sum() if complete else np.exp(logs - log_normalizer)
    estimates: dict[str, Any] = {k: Estimate(v) for k, v in fields.items() if v is not None}
    return model._report(**estimates, states=states, wait=wait, log_normalizer=log_normalizer)


def wants_covariance(model: Network, covariance: object) -> bool:
    if check.flag(covariance, "covariance") and model._size > MAX_COVARIANCE:
        raise ValueError(
            f"covariance=True needs a model of at most {MAX_COVARIANCE:,} classes or stations, "
            f"not {model._size:,}"
        )
    return bool(covariance)
