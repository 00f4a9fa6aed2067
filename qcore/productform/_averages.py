"""From independent chains to a report whose error bars hold, or to a warning that they may not."""

import math
from typing import Any

import numpy as np
from scipy.special import chdtri

from qcore._stats import moments
from qcore._stats.estimate import Estimate
from qcore._types import Bools, Floats, State
from qcore.productform._chains import Chains, usual_warm_up
from qcore.productform._engines import AREA, HITS, SQUARE, TRIALS, event_rate
from qcore.productform._general import ProductForm
from qcore.productform._loss import Loss
from qcore.productform._network import Network
from qcore.productform._report import Report
from qcore.productform._stations import Stations

# Two more rows, from whose variances come the covariances that a ratio's error needs.
_HITS_TRIALS, _HITS_AREA = 4, 5


class Averages(Chains):
    """Merges the chains' time averages into moments."""

    def summary(self, state: State) -> State:
        sums = state["sums"] / self.length
        both = sums[:, [HITS, HITS]] + sums[:, [TRIALS, AREA]]
        rows = {"sums": np.concatenate([sums, both], axis=1).reshape(len(sums), -1)}
        if self.census:
            rows["visits"] = state["visits"][:, :-1] / self.length
        if self.snapshots:
            means, within = self.spread(state)
            rows.update(means=means, within=within, outer=means[:, :, None] * means[:, None, :])
            rows["looks"] = np.full((len(sums), 1), state.get("taken", 0), np.float64)
        time = self.plan.length * len(sums)
        return {
            "moments": {name: moments.of(row, self.plan.length) for name, row in rows.items()},
            "events": state["events"],
            "warmed": self.plan.warm_up * time,
            "seen": state["visits"][0, :-1] > 0 if self.listed else False,
        }

    def merge(self, total: State | None, summary: State) -> State:
        if total is None:
            return summary
        pairs = summary["moments"].items()
        return {
            "moments": {name: moments.merge(total["moments"][name], new) for name, new in pairs},
            "events": total["events"] + summary["events"],
            "warmed": total["warmed"] + summary["warmed"],
            "seen": total["seen"] | summary["seen"],
        }


class Reading:
    """The merged averages of a model's chains."""

    def __init__(self, model: Network, total: State) -> None:
        self.model, self.total = model, total
        sums = moments.estimate(total["moments"]["sums"])
        self.mean, self.stderr = sums.mean.reshape(6, -1), sums.stderr.reshape(6, -1)
        self.dof = sums.dof
        self.time = float(total["moments"]["sums"]["weight"])
        self.length = self.time / (self.dof + 1)
        self.warm_up = total["warmed"] / self.time

    def _episode(self, duration: Any) -> Any:
        """What two spells of that mean duration add to a time average."""
        return 2 * np.minimum(duration, self.length) / self.time

    def _bounded(
        self, mean: Floats, stderr: Floats, most: Any, floor: Any, extra: Any = 0
    ) -> Estimate:
        """An average from 0 to `most`, with allowance for having seen few of its episodes.

        Near a bound, the scatter of the chains is itself a poor guess, and 0 if nothing happened.
        So it grows by as much as the episodes are few, and by `floor`, which fades as they add up.
        """
        mean = np.clip(mean, 0, most)
        episodes = _episodes(np.minimum(mean, most - mean), stderr, floor)
        widened = np.hypot(stderr * np.sqrt(1 + 6 / np.maximum(episodes, 1)), extra)
        return Estimate(mean, np.hypot(widened, floor / (1 + episodes / 2)), dof=self.dof)

    def _ratio(self, top: int, bottom: int, both: int, otherwise: Any) -> tuple[Floats, Floats]:
        seen = self.mean[bottom] > 0
        divisor = np.where(seen, self.mean[bottom], 1)
        ratio = np.where(seen, self.mean[top] / divisor, otherwise)
        above, below, joint = self.stderr[[top, bottom, both]] ** 2
        variance = above - ratio * (joint - above - below) + ratio**2 * below
        return ratio, np.sqrt(np.maximum(variance, 0)) / divisor

    def estimates(self) -> dict[str, Any]:
        model = self.model
        if isinstance(model, Loss):
            return self._loss(model)
        if isinstance(model, Stations):
            return self._stations(model)
        assert isinstance(model, ProductForm)
        return self._general(model)

    def _loss(self, model: Loss) -> dict[str, Any]:
        links = model._links
        fits = links.most > 0
        floor = self._episode(1 / model._service) * (model._carried > 0)
        # A class that was hardly seen might have taken a share of its links from the others.
        unseen = floor / (1 + _episodes(self.mean[AREA], self.stderr[AREA], floor) / 2)
        share = links.used(unseen) / np.maximum(links.capacity, 1)
        taken = links.most_on_route(np.minimum(share, 1)[links.link]) * fits
        occupancy = self._bounded(
            self.mean[AREA], self.stderr[AREA], links.most, floor, taken * self.mean[AREA]
        )
        # A spell of blocking lasts no longer than the calls on the route's links.
        calls = links.used(model._carried)
        ending = links.used(model._carried * model._service)
        spell = links.most_on_route((calls / np.maximum(ending, 1e-200))[links.link])
        floor = self._episode(spell)
        trials = self.mean[TRIALS] * self.time
        sampled = abs(self.mean[TRIALS] - 1) > 1e-9  # arrivals were counted, not time
        floor += np.where(sampled, np.minimum(2 / np.maximum(trials, 1), 0.5), 0) * (spell > 0)
        ratio, stderr = self._ratio(HITS, TRIALS, _HITS_TRIALS, ~fits)
        blocking = self._bounded(ratio, stderr * fits, 1, floor * fits, taken)
        throughput = _times(occupancy, model._service)
        return {"occupancy": occupancy, "blocking": blocking, "throughput": throughput}

    def _stations(self, model: Stations) -> dict[str, Any]:
        least, most = model._range
        floor = self._episode(np.minimum(model._settling, model._memory + 1 / model.rates))
        floor *= least < most
        servers = np.minimum(model.servers, most)
        busy = self._bounded(self.mean[HITS], self.stderr[HITS], servers, floor)
        stretch, stderr = self._ratio(AREA, HITS, _HITS_AREA, 1)
        queues = servers < most
        missed = np.minimum(floor / np.maximum(busy.mean, 1e-100), 1)
        waiting = self._bounded(stretch - 1, stderr * queues, np.inf, missed * queues)
        return {
            "occupancy": self._bounded(self.mean[AREA], self.stderr[AREA], most, floor),
            "blocking": Estimate(np.zeros_like(floor)),
            "throughput": _times(busy, model.rates),
            "utilization": _times(busy, 1 / np.where(model.servers < np.inf, model.servers, 1)),
            "response_time": _times(waiting, 1 / model.rates, plus=1),
        }

    def _general(self, model: ProductForm) -> dict[str, Any]:
        """What the states that no chain reached would have added is part of the error."""
        result = {"blocking": Estimate(np.zeros(len(model.rates)))}
        unseen = ~self.total["seen"]
        for name, row, values in (
            ("occupancy", AREA, model.A),
            ("throughput", HITS, model._metropolis[1]),
        ):
            missed = np.einsum("s,sk->k", model._law[unseen], values[unseen] - self.mean[row])
            stderr = np.hypot(self.stderr[row], missed)
            least, most = values.min(axis=0), values.max(axis=0)
            floor = self._episode(1) * np.minimum(most - least, 1)
            above = self._bounded(self.mean[row] - least, stderr, most - least, floor)
            result[name] = _times(above, 1, plus=least)
        return result

    def report(self, states: Any, time: float) -> Report:
        fields, merged = self.estimates(), self.total["moments"]
        if "visits" in merged:
            shares, rate = moments.estimate(merged["visits"]), event_rate(self.model)
            floor = self._episode(4 / rate) if rate and len(states) > 1 else 0
            fields["frequencies"] = self._bounded(shares.mean, shares.stderr, 1, floor)
        if "within" in merged:
            within, means = moments.estimate(merged["within"]), merged["means"]["mean"]
            between = (merged["outer"]["mean"] - np.outer(means, means)) * (1 + 1 / self.dof)
            scatter = abs(np.outer(between.diagonal(), between.diagonal())) + between**2
            # The 4 allows for the long tail of a queue, and `widening` for what was seldom seen.
            widening = np.maximum(fields["occupancy"].stderr ** 2 - self.stderr[AREA] ** 2, 0)
            rare = np.maximum.outer(widening, widening)
            matrix = within.mean + between
            variance = within.stderr**2 + 4 * scatter / self.dof + rare
            stderr = np.sqrt(variance + self._overlooked(means, matrix) ** 2)
            fields["covariance"] = Estimate(matrix, stderr, dof=self.dof)
        return Report(**fields, states=states, time=time, events=round(self.total["events"]))

    def _overlooked(self, means: Floats, covariance: Floats) -> Any:
        """What the states that no snapshot caught may add to the covariance."""
        model = self.model
        if isinstance(model, ProductForm):
            unseen = ~self.total["seen"]
            offsets = model.A[unseen] - means
            return np.einsum("s,sj,sk->jk", model._law[unseen], offsets, offsets)
        looks = self.total["moments"]["looks"]["mean"] * (self.dof + 1)
        least, most = model._range
        deviation = np.sqrt(np.maximum(covariance.diagonal(), 1)) * (least < most)
        return 2 * np.outer(deviation, deviation) / looks

    def too_short(self) -> bool:
        return bool(self.warm_up < 0.6 * usual_warm_up(self.model))

    def slow_entries(self) -> Bools:
        """The entries whose chains may still remember their starts.

        The scatter between chains, over the variance of the state itself, tells how many of its own
        memory spans a chain has run. From that follows the bias that the warm-up has left.
        """
        size, chains = self.mean.shape[1], self.dof + 1
        if not isinstance(self.model, Loss):
            return np.zeros(size, bool)
        variance = self.mean[SQUARE] - self.mean[AREA] ** 2
        moved = variance > 1e-10 * self.mean[SQUARE]
        ratio = chains * self.stderr[AREA] ** 2 / np.where(moved, variance, np.inf)
        luck = chdtri(self.dof, 0.5 / size) / self.dof  # the largest of many is too large
        ratio = np.clip(ratio / max(luck, 1), 1e-12, 0.99)
        memory = self.length * ratio / (2 * (1 - ratio))
        bias = math.sqrt(chains / 4) * np.sqrt(ratio) * np.exp(-self.warm_up / memory)
        return np.asarray(bias > 0.4)

    def doubt(self, advice: str = "raise time") -> str | None:
        """Why the error bars may be too narrow."""
        if self.too_short():
            return (
                f"the run is too short for calls that last {self.model._memory:.3g}: it may not "
                f"have forgotten its start, which the error bars leave out; {advice}"
            )
        slow = self.slow_entries()
        if slow.any():
            return (
                f"the model mixes slowly at {self.model._name(slow)}: the run may not have "
                f"forgotten its start, which the error bars leave out; {advice}"
            )
        return None


def _episodes(distance: Floats, stderr: Floats, floor: Any) -> Floats:
    """About how many independent episodes took an average so far from its bound."""
    ratio = distance / np.maximum(np.hypot(stderr, 1e-6 * floor), 1e-140)
    return np.asarray(np.minimum(ratio, 1e9) ** 2)


def _times(estimate: Estimate, factor: Any, plus: Any = 0) -> Estimate:
    return Estimate((estimate.mean + plus) * factor, estimate.stderr * factor, dof=estimate.dof)
