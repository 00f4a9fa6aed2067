"""The final check of `optimize`, on draws that the search never saw."""

import math
from typing import Any, cast

import numpy as np
from scipy.special import ndtr, stdtrit

from qcore._stats.estimate import Estimate
from qcore._types import Bools, Floats
from qcore.productform._averages import Totals
from qcore.productform._engines import AREA, HITS, TRIALS, ChainState
from qcore.productform._listing import Listing
from qcore.productform._network import Measured, Network
from qcore.productform._optimize.objectives import Blocking, Objective, Seen, Target
from qcore.productform._optimize.search import Progress, RateSearch
from qcore.productform._optimize.surrogate import unasked_frequencies
from qcore.productform._simulation.analysis import Averages, OutputAnalysis
from qcore.productform._simulation.chains import plan

_GROUPS = 32  # chosen: of chains, for the jackknife
_SEARCH_NOISE = 1.5  # chosen: the search is as noisy as a run of its length over this
_LONG_TAIL = 1.5  # chosen: the most by which a queue's limit is widened


class FinalCheck(Averages):
    """A simulation of at most `budget`, warm-up and all. It keeps sums for the jackknife."""

    batches = False  # a group's frequencies must come from the same chains as its sums

    def __init__(self, model: Network, budget: float, seed: int, listing: Listing | None) -> None:
        plans = (plan(model, budget * share, listing) for share in (1, 0.9, 0.75, 0.5))
        fitting = next(p for p in plans if p.chains * (p.length + p.warm_up) <= budget * 1.000001)
        super().__init__(model, fitting, (seed, 2), listing=listing)
        self.key = "check", model.rates, budget

    def summary(self, state: ChainState) -> Totals:
        rows = [state["sums"].reshape(len(state["x"]), -1)]
        if self.listing:
            rows.append(state["visits"][:, :-1])
        return {
            **super().summary(state),
            "groups": np.hstack(rows) / self.length,
            "chains": len(rows[0]),
        }

    def merge(self, total: Totals | None, summary: Totals) -> Totals:
        if total is None:
            return summary
        if total["chains"] < _GROUPS:
            groups = np.concatenate([total["groups"], summary["groups"]])
        else:
            groups = total["groups"].copy()
            groups[total["chains"] % _GROUPS :][: summary["chains"]] += summary["groups"]
        chains = total["chains"] + summary["chains"]
        return {**super().merge(total, summary), "groups": groups, "chains": chains}


def jackknife(objective: Blocking | Objective, analysis: OutputAnalysis) -> Estimate:
    """The objective at the means, and its error from leaving out each group of chains in turn."""
    model, total = analysis.model, analysis.total
    size = model._size
    groups = total["groups"] * (len(total["groups"]) / total["chains"])

    def value(means: Floats) -> float:
        sums = means[: 4 * size].reshape(4, size)

        def find(name: str) -> Any:
            if name == "frequencies":
                if not objective.frequencies:
                    raise unasked_frequencies()
                return means[4 * size :] + 1e-12 / (len(means) - 4 * size)
            if name == "occupancy":
                return sums[AREA].copy()
            return sums[HITS] / np.maximum(sums[TRIALS], 1e-300) * model._blocks

        return objective._value(Seen(find, model._shape), model.rates.copy())

    count = len(groups)
    values = [value(np.delete(groups, i, axis=0).mean(axis=0)) for i in range(count)]
    means = groups.mean(axis=0)
    middle = value(means)
    if not np.isfinite([middle, *values]).all():
        return Estimate(middle, math.inf)
    variance = (count - 1) * float(np.var(values))
    estimates = analysis.estimates()
    averages: list[tuple[Any, ...]] = [
        (AREA, estimates["occupancy"], *model._entry_range, np.ones(size))
    ]
    if model._blocks:
        averages.append((HITS, estimates["blocking"], 0, 1, means[TRIALS * size :]))
    for row, average, least, most, unit in averages:
        # An average that seldom left an end of its range hardly shows in the scatter.
        above, below = average.mean - least, most - average.mean
        inward = np.clip(np.where(above < below, below, -above), -average.stderr, average.stderr)
        for k in np.flatnonzero(np.minimum(above, below) < 3 * average.stderr):
            moved = means.copy()
            moved[row * size + k] += inward[k] * unit[k]
            shift = value(moved) - middle
            variance += shift * shift if math.isfinite(shift) else math.inf
    return Estimate(middle, math.sqrt(variance), dof=count - 1)


def missed_entries(search: RateSearch, last: Progress, analysis: OutputAnalysis) -> Bools:
    """The entries of a target that are out of reach, or missed by more than noise explains."""
    assert isinstance(search.objective, Target)
    target, occupancy = search.objective.occupancy, analysis.model._tuned_occupancy(analysis)
    miss, slack = occupancy.mean - target, 1e-9 * abs(target)
    ratio = _SEARCH_NOISE * analysis.time / last["elapsed"]
    # Three standard errors, with Bonferroni's correction for the number of entries.
    limit = -stdtrit(analysis.dof, float(ndtr(-3)) / len(target))
    if search.model._has_queues:  # a run that saw no long queue also scatters too little
        limit = limit * np.clip(target / np.maximum(occupancy.mean, 1e-100), 1, _LONG_TAIL)
    missed = abs(miss) > limit * occupancy.stderr * math.sqrt(1 + ratio) + slack
    # An entry that ends on a bound is suspect already, and there the search's measurements count.
    outward = 1.0 * (last["logs"] <= search.box[0]) - (last["logs"] >= search.box[1])
    noise = occupancy.stderr
    pooled = cast(Measured, last.get("pooled", {}))  # only Newton's method has them
    if "occupancy" in pooled:
        miss = (ratio * miss + pooled["occupancy"] - target) / (1 + ratio)
        noise = noise * math.sqrt(ratio / (1 + ratio))
    missed |= outward * miss > 2 * noise + slack
    return np.asarray(missed | search.model._out_of_reach(target))
