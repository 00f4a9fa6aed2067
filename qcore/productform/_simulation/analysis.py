"""From independent chains to a report whose error bars hold, or to a warning that they may not."""

import math
from typing import Any

import numpy as np
from scipy.special import chdtri

from qcore._stats import moments
from qcore._stats.estimate import Estimate
from qcore._types import Bools
from qcore.productform._averages import (
    TimeAverages,
    Totals,
)
from qcore.productform._engines import (
    AREA,
    HITS,
    LANES,
    SQUARE,
    TRIALS,
    ChainState,
)
from qcore.productform._network import (
    Network,
)
from qcore.productform._report import Report
from qcore.productform._simulation.chains import Chains

# All of these are chosen.
_LEAST_WARM_UP = 0.6  # of the model's usual one
_MOST_BIAS = 0.4  # standard errors: a 95% interval then still covers 93%
_LONG_TAIL = 4  # on the normal theory's variance of a covariance, for a queue
_GROUPS = 64  # of chains, whose batches are kept apart
_CACHED_STATES = 4000
_BATCH = 500  # relaxation times: batch means then understate a variance by 0.2%
_STATE_SPELL = 4  # events over which a visit to a state is likely to recur


class Averages(Chains[Totals]):
    """Merges the chains' time averages into moments."""

    batches = True  # whether the rows of frequencies may be batches of time

    def start(self, index: int) -> ChainState:
        """Sixteen large tables outgrow the cache, so a long run counts batches of time in turn."""
        state, model = super().start(index), self.model
        large = self.listing and len(self.listing.states) > _CACHED_STATES
        long = self.plan.length > LANES * _BATCH * model._relaxation_time
        if self.batches and large and long and self.engine.chains > 1 and not model._overloaded:
            state["batch"] = math.ceil(self.length / LANES)
        return state

    def summary(self, state: ChainState) -> Totals:
        sums = state["sums"] / self.length
        both = sums[:, [HITS, HITS]] + sums[:, [TRIALS, AREA]]
        rows = {"sums": np.concatenate([sums, both], axis=1).reshape(len(sums), -1)}
        if self.listing:
            rows["visits"] = state["visits"][:, :-1] / self.length
        if self.snapshots:
            means, within = self.spread(state)
            rows.update(means=means, within=within, outer=means[:, :, None] * means[:, None, :])
            rows["looks"] = np.full((len(sums), 1), state.get("taken", 0), np.float64)
        time = self.plan.length * len(sums)
        totals: Totals = {
            "moments": {name: moments.of(row, self.plan.length) for name, row in rows.items()},
            "events": state["events"],
            "warmed": self.plan.warm_up * time,
            "seen": state["visits"][0, :-1] > 0 if self.listed else False,
        }
        if (batch := self.model._batch(state)) is not None:
            columns = [np.ones((len(batch), 1)), batch / self.length]
            totals["batches"] = np.hstack(columns) * self.plan.length
        return totals

    def merge(self, total: Totals | None, summary: Totals) -> Totals:
        if total is None:
            return summary
        pairs = summary["moments"].items()
        merged: Totals = {
            "moments": {name: moments.merge(total["moments"][name], new) for name, new in pairs},
            "events": total["events"] + summary["events"],
            "warmed": total["warmed"] + summary["warmed"],
            "seen": total["seen"] | summary["seen"],
        }
        if "batches" in total:
            rows = np.concatenate([total["batches"], summary["batches"]])
            kept, extra = rows[:_GROUPS], rows[_GROUPS:]
            kept[np.argsort(kept[:, 0], kind="stable")[: len(extra)]] += extra
            merged["batches"] = kept
        return merged


class OutputAnalysis(TimeAverages):
    """The merged averages of a model's chains."""

    def __init__(self, model: Network, total: Totals) -> None:
        super().__init__(total)
        self.model = model

    def estimates(self) -> dict[str, Estimate]:
        return self.model._estimates(self)

    def report(self, states: Any, time: float) -> Report:
        fields: dict[str, Any] = self.estimates()
        merged = self.total["moments"]
        if "visits" in merged:
            shares, rate = moments.estimate(merged["visits"]), self.model._event_rate
            floor = self.episode(_STATE_SPELL / rate) if rate and len(states) > 1 else 0
            fields["frequencies"] = self.bounded(shares.mean, shares.stderr, 1, floor)
        if "within" in merged:
            within, means = moments.estimate(merged["within"]), merged["means"]["mean"]
            between = (merged["outer"]["mean"] - np.outer(means, means)) * (1 + 1 / self.dof)
            scatter = abs(np.outer(between.diagonal(), between.diagonal())) + between**2
            # `widening` allows for what was seldom seen.
            widening = np.maximum(fields["occupancy"].stderr ** 2 - self.stderr[AREA] ** 2, 0)
            rare = np.maximum.outer(widening, widening)
            matrix = within.mean + between
            variance = within.stderr**2 + _LONG_TAIL * scatter / self.dof + rare
            stderr = np.sqrt(variance + self.model._missed_covariance(self, means, matrix) ** 2)
            fields["covariance"] = Estimate(matrix, stderr, dof=self.dof)
        return self.model._report(
            **fields,
            **self.model._laws(self),
            states=states,
            time=time,
            events=round(self.total["events"]),
        )

    def too_short(self) -> bool:
        return bool(self.warm_up < _LEAST_WARM_UP * self.model._warm_up)

    def slow_entries(self) -> Bools:
        """The entries whose chains may still remember their starts.

        With a relaxation time t, a chain's mean over a length L has about the share
        ratio = 2 t / (L + 2 t) of the state's variance. A start half a deviation off leaves the
        bias sqrt(chains ratio / 4) exp(-warm_up / t), in standard errors.
        """
        size, chains = self.mean.shape[1], self.dof + 1
        if not self.model._has_wells:
            return np.zeros(len(self.model.rates), bool)
        variance = self.mean[SQUARE] - self.mean[AREA] ** 2
        moved = variance > 1e-10 * self.mean[SQUARE]
        ratio = chains * self.stderr[AREA] ** 2 / np.where(moved, variance, np.inf)
        luck = chdtri(self.dof, 0.5 / size) / self.dof  # the largest of many is too large
        ratio = np.clip(ratio / max(luck, 1), 1e-12, 0.99)
        relaxation = self.length * ratio / (2 * (1 - ratio))
        bias = math.sqrt(chains / 4) * np.sqrt(ratio) * np.exp(-self.warm_up / relaxation)
        return np.asarray(bias > _MOST_BIAS)

    def bias_warning(self) -> str | None:
        """Why the error bars may be too narrow."""
        if self.too_short():
            return (
                f"the run is too short for calls that last {self.model._relaxation_time:.3g}: it "
                "may not have forgotten its start, which the error bars leave out; raise time"
            )
        slow = self.slow_entries()
        if slow.any():
            return (
                f"the model mixes slowly at {self.model._name(slow)}: the run may not have "
                "forgotten its start, which the error bars leave out; raise time"
            )
        return None
