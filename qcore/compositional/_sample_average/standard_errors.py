"""The standard error of the sample-average solution, where the usual theory holds.

The Hessian comes from differences of the gradient. Where rows have kinks, the steps must be wide
enough to average over many of them, so they are iterated to a few standard errors of x.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from qcore._types import Floats
from qcore.compositional._evidence.half_samples import Halves
from qcore.compositional._sample_average.kkt import Conditions
from qcore.compositional._sample_average.model import SampleAverage

# All chosen. Steps and errors are shares of a variable's size.
_NOTHING = 1e-13  # an error that is only rounding
_NARROW = 1e-4  # the step where there are no kinks to smooth
_FIRST_WIDE = 0.02  # the first step where there are
_WIDE = 4.0  # standard errors of the buffer's solution: the step that is wanted there
_WIDENING = 5  # of steps that show no strict minimum
_STEPS_A_WIDTH = 4  # at least
_LEAST_STEP, _LEAST_STEP_OF_X = 1e-10, 1e-7  # below which differences are rounding
_SMOOTH_SLACK, _KINKED_SLACK = 30, 1.5  # the factor within which a step suits the errors
_ATTEMPTS = 7
_SOLVED = 1e-5  # a Newton step of this, beyond half a standard error, is still a solution
# Where all is smooth, a step of 3 standard errors and this much more shows that the solver failed.
_SHORT_ERRORS, _SHORT = 3, 1e-3
_LEVEL = 0.975  # of the quantile at which the errors of a series allow for their few waves
# On a lone kink the curvature is 1 / step, so steps 3 times as wide triple the errors. Elsewhere
# they leave them alone, and 2 lies halfway.
_KINK_WIDENING, _KINK_GROWTH = 3, 2
_LUMP_NARROWING = 40  # of the step, so that it spans only the kinks right at x
_LUMP = 1.5  # standard errors: the most that one jump of the gradient may stand for


class _Fit(NamedTuple):
    steps: Floats
    hessian: Floats
    errors: Floats


class Precision(NamedTuple):
    errors: Floats | None = None  # of each variable, unless they would mislead
    short: bool = False  # whether x is clearly not the model's minimum


def precision(model: SampleAverage, sketch: SampleAverage, x: Floats, halves: Halves) -> Precision:
    """Judge the model's solution x from its half-samples of order 1.

    `sketch`, a model on fewer rows, gives first guesses.
    """
    inner, outer = model.problem._inner, model.problem._outer
    smooth = inner.smooth and outer.smooth
    with np.errstate(all="ignore"):
        conditions = Conditions(model, x, halves)
        fit = _fit(conditions, model, sketch)
        if fit is None:
            return Precision()
        # A Newton step would still move x far from a kink, or if the solver stopped short.
        step = conditions.response(fit.hessian, conditions.gradient[None])[0]
        if np.any(step > fit.errors / 2 + _SOLVED):
            return Precision(
                short=smooth and bool(np.any(step > _SHORT_ERRORS * fit.errors + _SHORT))
            )
        if not smooth and all(_on_a_kink(conditions, used, fit) for used in (sketch, model)):
            return Precision()
        if not inner.smooth and _lumpy(conditions, model, fit):
            return Precision()
    student = stdtrit(halves.dof, _LEVEL) / ndtri(_LEVEL) if halves.series else 1.0
    return Precision(np.where(fit.errors > _NOTHING, fit.errors, 0) * conditions.sizes * student)


def _fit(conditions: Conditions, model: SampleAverage, sketch: SampleAverage) -> _Fit | None:
    """Iterate the steps until they suit the errors that they give. None without a minimum."""
    region, smooth = model.problem._region, model.problem._inner.smooth
    x, sizes = conditions.x, conditions.sizes
    steps = np.full(len(x), _NARROW if smooth else _FIRST_WIDE)
    least = np.maximum(_LEAST_STEP_OF_X * abs(x) / sizes, _LEAST_STEP)
    widest = np.where(region.bounded, region.widths / _STEPS_A_WIDTH / sizes, np.inf)
    share = _WIDE * np.sqrt(model.inner.seen / len(model.inner.rows))
    slack = _SMOOTH_SLACK if smooth else _KINKED_SLACK
    for attempt in range(_ATTEMPTS):
        used = sketch if attempt == 0 and not smooth else model
        hessian = conditions.hessian(used, steps)
        errors = conditions.errors(hessian)
        if errors is None:
            wanted = steps if smooth else np.minimum(_WIDENING * steps, widest)
        else:
            wanted = np.where(errors > _NOTHING, np.fmax(share * errors, least), _NARROW)
            wanted = np.minimum(wanted, _NARROW if smooth else widest)
        if used is model and np.all((steps < slack * wanted) & (wanted < slack * steps)):
            break
        steps = wanted
    return None if errors is None else _Fit(steps, hessian, errors)


def _on_a_kink(conditions: Conditions, model: SampleAverage, fit: _Fit) -> bool:
    """Whether the curvature falls as the steps widen."""
    wider = conditions.errors(conditions.hessian(model, _KINK_WIDENING * fit.steps))
    return wider is not None and bool(np.any(wider > _KINK_GROWTH * fit.errors + _NOTHING))


def _lumpy(conditions: Conditions, model: SampleAverage, fit: _Fit) -> bool:
    """Whether many rows have their kink right at x, as with demand in whole units.

    Then x moves in jumps that are larger than its errors, or not at all. Over a narrow step h the
    gradient jumps by 2 h (H(h) - H), where H is the Hessian from the wide steps.
    """
    narrow = fit.steps / _LUMP_NARROWING
    jumps = 2 * narrow[:, None] * (conditions.hessian(model, narrow) - fit.hessian)
    return bool(np.any(conditions.response(fit.hessian, jumps) > _LUMP * fit.errors + _NOTHING))
