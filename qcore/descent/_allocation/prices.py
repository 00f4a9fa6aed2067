"""The dual as a loss: where the prices start, and the verdict on where they end."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from qcore._run.result import Result
from qcore._stats.estimate import Estimate
from qcore._tape import Function, crosses_a_pole
from qcore._types import Bools, Floats
from qcore.descent._allocation.dual import Dual
from qcore.descent._allocation.lagrangian import Tapes, parts_at, tapes_of
from qcore.descent._loss.average import Average, Loss
from qcore.descent._loss.validation import mean_of
from qcore.descent._method.error_bars import Errors, widening

# All are chosen values.
_FIRST_FACTORS = 10.0 ** np.array([0, 1, -1, 2, -2, 4, -4, 8, -8])  # to try on the natural prices
_FAR_STARTS = 1e3, -1e3, 1e6, -1e6, 1e12, -1e12  # where a cost is not finite nearer by
_INSET = 1e-3  # of the box, for a start near a bound
_CURVED = 1e-9  # the least eigenvalue of a Hessian, in units of the decisions and of the cost
_CURVED_ROWS = 0.95  # the share that must have it; in a few, a gain near 0 flattens any cost
HIGHEST = 1e15  # times the first prices: beyond it the cost is lost in the constraints' rounding
_RUNAWAY = 1e6  # times the first prices
_BLAMED = 1e-3  # of the price that has grown most
_MET = 1e-6  # of the size of a constraint's terms
_NAMES_SHOWN = 8
PILOT_ROWS = 128  # they only set scales and starts


class Start(NamedTuple):
    dual: Dual
    prices: Floats


def start_of(
    functions: Sequence[Function],
    box: tuple[Floats, Floats],
    x0: Floats | None,
    signed: Bools,
    rows: Floats,
) -> Start:
    """Prices at which the pilot `rows` have decisions, whose median then starts every search."""
    starts = _starts(*box, x0)
    tapes = tapes_of(functions, box, starts, rows)
    natural, rough = _natural_prices(tapes, len(signed), rows), Dual(tapes, smooth=False)
    signs = [np.ones(len(signed)), np.where(signed, -1, 1)][: 1 + int(signed.any())]
    for prices in (natural * factor * sign for factor in _FIRST_FACTORS for sign in signs):
        if np.isfinite(rough.program()(prices, rows)).all():
            break
    else:
        raise ValueError(
            "no prices were found at which every sample has a best decision. cost and at_most "
            "must be convex in x and finite somewhere in the domain (give such a point as x0), "
            "and a decision that pays without end needs a bound"
        )
    decisions = rough.decisions(prices, rows)
    middle, sizes = np.median(decisions, axis=0), np.abs(decisions).mean(axis=0)
    inside = (box[0] < middle) & (middle < box[1]) & (middle != 0)
    first = np.where(inside, middle, np.where(sizes > 0, decisions.mean(axis=0), starts[0]))
    tapes = tapes_of(functions, box, np.vstack([np.clip(first, *box), starts]), rows)
    smooth = not any(function.kinks for function in functions)
    return Start(Dual(tapes, smooth=smooth and _is_curved(tapes, prices, decisions, rows)), prices)


def _starts(lower: Floats, upper: Floats, x0: Floats | None) -> Floats:
    """Points inside the box: the user's, one near 1, and then ever farther ones."""
    with np.errstate(invalid="ignore"):
        width = upper - lower
        near = np.minimum(width / 2, np.maximum(np.abs(np.clip(0, lower, upper)), 1))
        first = np.clip(1, lower + near, upper - near)
        inset = np.where(width < np.inf, _INSET * width, 0)
    far = [np.clip(first + offset * near, lower + inset, upper - inset) for offset in _FAR_STARTS]
    given = [] if x0 is None else [x0]
    return np.array([*given, first, *far, np.clip(0, lower, upper)])


def _natural_prices(tapes: Tapes, count: int, rows: Floats) -> Floats:
    """Those at which each constraint's slope is as steep as the cost's."""
    parts = parts_at(tapes, np.zeros(count), tapes.starts[0], rows)
    cost, constraints = (
        np.nan_to_num(np.abs(slopes), posinf=0).mean(axis=0) @ tapes.typical
        for slopes in (parts.slopes, parts.jacobians)
    )
    return np.asarray((cost or 1.0) / np.where(constraints > 0, constraints, 1))


def _is_curved(tapes: Tapes, prices: Floats, decisions: Floats, rows: Floats) -> bool:
    """Whether each Lagrangian is strictly convex. If not, decisions may jump with the prices."""
    parts, size = parts_at(tapes, prices, decisions, rows), len(tapes.lower)
    hessians, units = np.nan_to_num(parts.hessians), np.maximum(np.abs(decisions), tapes.typical)
    with np.errstate(all="ignore"):
        if tapes.diagonal:
            bends = hessians * units**2
        else:
            matrices = np.zeros((len(rows), size, size))
            matrices[:, *np.tril_indices(size)] = hessians
            bends = np.linalg.eigvalsh(np.nan_to_num(matrices * units[:, None] * units[:, :, None]))
    return bool(np.mean(bends > _CURVED * parts.sizes[:, None], axis=0).min() >= _CURVED_ROWS)


def _beaten_row(dual: Dual, prices: Floats, rows: Floats) -> Floats | None:
    """A row whose decision is worse than a start or a corner of the box, with no pole between."""
    tapes, decisions = dual.tapes, dual.decisions(prices, rows)
    best, suspects = parts_at(tapes, prices, decisions, rows), []
    corners = [np.where(np.isfinite(end), end, decisions) for end in (tapes.lower, tapes.upper)]
    for points in [*corners, *tapes.starts]:
        other = parts_at(tapes, prices, points, rows)
        with np.errstate(invalid="ignore"):
            gains = best.values - other.values - _MET * (best.sizes + other.sizes)
        if (gains > 0).any():
            worst = int(np.nanargmax(gains))
            suspects.append((worst, np.broadcast_to(points, decisions.shape)[worst]))

    def values_at(row: Floats, line: Floats) -> Floats:
        return parts_at(tapes, prices, line, np.tile(row, (len(line), 1))).values[:, None]

    for k, point in suspects:
        if not crosses_a_pole(partial(values_at, rows[k]), decisions[k], point):
            return np.asarray(rows[k])
    return None


@dataclasses.dataclass(frozen=True)
class Prices(Loss):
    """The loss is the dual, whose minimum is minus the least cost."""

    function: Dual
    names: list[str]  # of the constraints
    signed: Bools  # those that are equalities
    bounded: bool  # by the user
    rule: Callable[[Floats], object]  # the decisions at given prices

    sign: ClassVar[int] = -1
    caution: ClassVar[float] = 0.5  # chosen: at a price of 0 a decision may have no limit

    def complete(self, result: Result, minimum: Floats, average: Average, errors: Errors) -> None:
        each = -np.concatenate(list(average.each(result.x, 1)))
        cost, *limits = (mean_of(column, dependent=self.noise.dependent) for column in each.T)
        means = np.array([limit.mean for limit in limits])
        stderr = np.array([limit.stderr for limit in limits])
        excess: Floats = np.where(self.signed, np.abs(means), np.maximum(means, 0))
        if not np.array_equal(minimum, result.x):
            each = -np.concatenate(list(average.each(minimum, 1)))
        fault, blamed = self._fault(minimum, average, each)
        if fault:
            message = f"on {result.samples:,} samples, {fault}"
            result.update(success=False, message=message, x_stderr=None)
        bars = math.inf if result.x_stderr is None else result.x_stderr / widening(errors.dof)
        unsure = not result.success and result.x_stderr is None
        labelled = ("x", "x_stderr", "prices", "constraints", "updates")
        result.update(
            prices=Estimate(result.x, bars, dof=errors.dof),
            # Fitting makes the dual's maximum too high.
            cost=Estimate(
                each[:, 0].mean() - errors.optimism,
                math.inf if unsure else cost.stderr,
                dof=cost.dof,
            ),
            constraints=Estimate(means, stderr, dof=min(limit.dof for limit in limits)),
            maxcv=float(excess.max()),
            at_fault=[self.names[i] for i in blamed],
            decide=self.rule(result.x),
            _labels={field: [self.names] for field in labelled},
        )

    def _fault(self, y: Floats, average: Average, each: Floats) -> tuple[str, list[int]]:
        """Whether the decisions keep the constraints, whatever the search made of the dual.

        `each` holds every row's Lagrangian and constraints at the prices `y`.
        """
        failed = np.flatnonzero(~np.isfinite(each).all(axis=1))
        if len(failed):
            return (
                f"no best decision was found for xi = {average.rows[failed[0]].tolist()}: cost and "
                "at_most must be finite and convex in x, and bounded below on the domain"
            ), []
        if (row := _beaten_row(self.function, y, average.rows[:PILOT_ROWS])) is not None:
            return f"cost or at_most is not convex in x, as xi = {row.tolist()} shows", []
        means, noise = each[:, 1:].mean(axis=0), each[:, 1:].std(axis=0) / math.sqrt(len(each))
        # A constraint that has a price must hold with equality.
        off = np.where(self.signed | (y > 0), np.abs(means), np.maximum(means, 0))
        rounding, growth = _MET * self._sizes(y, average.rows[:PILOT_ROWS]), np.abs(y / self.x0)
        held = (np.abs(y) >= average.upper) & (off > rounding)
        missed = off > rounding + noise
        if held.any() and self.bounded:
            text = "price_bound holds the price of {}, which is not met: raise it, if it can be met"
            return self._blame(held, off, text)
        if held.any() or (missed.any() and growth.max() > _RUNAWAY):
            text = "the constraints can't be met: no price is high enough for {}"
            return self._blame(growth >= _BLAMED * growth.max(), growth, text)
        if missed.any():
            text = (
                "no prices make the decisions meet {}: either the constraints can't be met, or "
                "many samples have several best decisions, which a strictly convex cost prevents"
            )
            return self._blame(missed, off, text)
        return "", []

    def _sizes(self, prices: Floats, rows: Floats) -> Floats:
        """How much each constraint changes with decisions of a typical size."""
        tapes, decisions = self.function.tapes, self.function.decisions(prices, rows)
        slopes = np.abs(parts_at(tapes, prices, decisions, rows).jacobians)
        return np.asarray(np.nan_to_num(slopes, posinf=0).mean(axis=0) @ tapes.typical)

    def _blame(self, which: Bools, severity: Floats, text: str) -> tuple[str, list[int]]:
        order = np.flatnonzero(which)[np.argsort(-severity[which], kind="stable")].tolist()
        more = f" and {len(order) - _NAMES_SHOWN} more" * (len(order) > _NAMES_SHOWN)
        return text.format(", ".join(self.names[i] for i in order[:_NAMES_SHOWN]) + more), order
