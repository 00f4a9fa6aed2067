"""The six policies of `qcore route`: tuned, measured, and checked on held-out traffic."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qcore._errors import collected, warn
from qcore._stats.estimate import Estimate

if TYPE_CHECKING:
    from qcore.routing import System
    from qcore.routing._policy import Policy
    from qcore.routing._simulation.compare import Comparison

BASELINE = "least_backlog"
# The baseline, which needs no settings, and then in order of how much they ask of a load balancer.
LABELS = {
    BASELINE: "least backlog",
    "equal": "equal split",
    "proportional": "proportional split",
    "best_split": "best split",
    "shortest_queue": "shortest queue",
    "water_filling": "water-filling",
}
SPLITS = ("equal", "proportional", "best_split")
TUNED = ("best_split", "water_filling")
SHOWN = ("equal", "proportional", "shortest_queue", BASELINE, *TUNED)

# Passes over the trace that a search gets, and below which it gets a warning. Chosen from searches
# on the traces of the tests, whose answers scatter more and more below the second.
_SEARCH_PASSES, _FEWEST_PASSES = 500, 100
_MEASURED_PASSES, _LEAST_PASSES = 64, 8  # one for each lane; the least that `simulate` runs
# Chosen, for runs of a fraction of a second: the least slots, on up to three servers.
_SEARCH_SLOTS, _MEASURED_SLOTS = 1e7, 2e7
_MOST_WORK = 1e9  # slots times servers of a run. Chosen: a few seconds
_DIGITS = 3  # of water-filling's settings


class Budget(NamedTuple):
    search: int
    measure: int

    @classmethod
    def default(cls, servers: int, period: int) -> Budget:
        def slots(least: float, passes: int) -> int:
            wanted = max(least, min(passes * period, _MOST_WORK / servers))
            return int(max(wanted, _LEAST_PASSES * period))

        few = min(1, 3 / servers)
        search = slots(_SEARCH_SLOTS * math.sqrt(few), _SEARCH_PASSES)
        return cls(search, slots(_MEASURED_SLOTS * few, _MEASURED_PASSES))


@dataclass(frozen=True)
class Outcome:
    """What one policy does. `savings` and `held_out` are against each other policy, by its name."""

    name: str
    settings: dict[str, list[float]]
    drop_rate: Estimate  # on this trace
    drop_fraction: Estimate
    wait: Estimate  # in seconds
    backlog: list[float]
    slots: int
    on_other_traffic: Estimate  # the drop fraction. This and the rest cover the traffic's doubt
    load: Estimate
    savings: dict[str, Estimate]
    held_out: dict[str, list[float]]  # on each half of the trace, when tuned on the other

    @property
    def label(self) -> str:
        return LABELS[self.name]

    @property
    def stable(self) -> bool:
        """False if work piles up for ever on a server that never fails."""
        return bool(np.isfinite(self.backlog).all())

    @property
    def traffic_interval(self) -> tuple[float, float]:
        """As many times below the estimate as above it, since drops are skewed."""
        share, high = self.on_other_traffic.mean, self.on_other_traffic.interval()[1]
        return share * share / high if high else 0.0, min(high, 1.0)

    def saving_interval(self, other: str = BASELINE) -> tuple[float, float]:
        low, high = self.savings[other].interval()
        return low, min(high, 1.0)

    def to_dict(self) -> dict[str, Any]:
        return {
            "drop_rate": self.drop_rate.mean,
            "stderr": self.drop_rate.stderr,
            "interval": list(self.drop_rate.interval()),
            "drop_fraction": self.drop_fraction.mean,
            "traffic_interval": list(self.traffic_interval),
            "saving": self.savings[BASELINE].mean,
            "saving_interval": list(self.saving_interval()),
            "wait": self.wait.mean,
            "load": self.load.mean.tolist(),
            "backlog": self.backlog,
            "stable": self.stable,
            "slots": self.slots,
            **({"held_out": self.held_out[BASELINE]} if self.name in TUNED else {}),
            **self.settings,
        }


@dataclass
class Study:
    """`max_wait` is in seconds. `announce` is told of each stage."""

    system: System
    slot: float
    budget: Budget
    max_wait: float | None
    seed: int
    workers: int
    announce: Callable[[str], None]

    def run(self, usual: dict[str, Policy]) -> tuple[dict[str, Policy], list[Outcome]]:
        """The policies by their labels, and their outcomes."""
        passes = self.budget.search / self.system._period
        if passes < _FEWEST_PASSES:
            warn(
                f"the budget is too small for the search: {self.budget.search:,} slots are "
                f"{passes:.3g} passes over the trace, so the tuned policies may be far from the "
                f"best; use --slots {_SEARCH_PASSES * self.system._period:.2g}"
            )
        policies = usual | self._tuned(self.system, self.budget.search, "tuning", heed=True)
        self.announce("measuring")
        whole = self._together(self.system, policies, self.budget.measure, "sample")
        halves = self._held_out(usual)
        return policies, [self._outcome(name, policies, whole, halves) for name in SHOWN]

    def _stream(self, index: int) -> int:
        return int(np.random.SeedSequence(self.seed).generate_state(2)[index])

    def _tuned(self, system: System, slots: int, stage: str, *, heed: bool) -> dict[str, Policy]:
        from qcore import routing

        options: dict[str, Any] = {"slots": slots, "rng": self._stream(0), "workers": self.workers}
        found = {}
        limit = None if self.max_wait is None else self.max_wait / self.slot
        kinds: list[type[Policy]] = [routing.ConstantSplit, routing.WaterFilling]
        for name, kind in zip(TUNED, kinds, strict=True):
            self.announce(f"{stage} {LABELS[name]}")
            with collected():  # these concern its final check, which a longer run replaces
                best = routing.optimize(system, kind, max_wait=limit, **options)
            if heed and not best.success and not best.message.startswith("max_wait"):
                warn(f"{LABELS[name]}: {best.message}")
            found[LABELS[name]] = best.policy
        water = found[LABELS["water_filling"]]
        found[LABELS["water_filling"]] = _readable(water.slopes, water.offsets)
        return found

    def _together(
        self, system: System, policies: dict[str, Policy], slots: int, traffic: str
    ) -> Comparison:
        from qcore.routing._simulation.compare import run_together

        options = {"rng": self._stream(1), "workers": self.workers}
        return run_together(system, policies, slots=slots, traffic=traffic, **options)

    def _held_out(self, usual: dict[str, Policy]) -> list[Comparison]:
        """Two-fold cross-validation, on the halves of the trace. They come in their order."""
        from qcore import routing

        trace: Any = self.system.arrivals
        service, failure, middle = self.system.service, self.system.failure, len(trace) // 2
        first, second = (
            routing.System(half, service, failure) for half in (trace[:middle], trace[middle:])
        )
        found = []
        for seen, unseen in (second, first), (first, second):
            tuned = self._tuned(seen, self.budget.search // 2, "checking", heed=False)
            with collected():  # the whole trace has given the same warnings
                found.append(
                    self._together(unseen, usual | tuned, self.budget.measure // 4, "fixed")
                )
        return found

    def _outcome(
        self, name: str, policies: dict[str, Policy], whole: Comparison, halves: list[Comparison]
    ) -> Outcome:
        label = LABELS[name]
        policy, fixed, sampled = policies[label], whole.fixed[label], whole.reports[label]
        return Outcome(
            name,
            {field: getattr(policy, field).tolist() for field in policy._fields},
            fixed.drop_rate,
            fixed.drop_fraction,
            fixed.wait * self.slot,
            fixed.backlog.mean.tolist(),
            fixed.slots,
            sampled.drop_fraction,
            sampled.load,
            {other: whole.saving(label, LABELS[other]) for other in LABELS},
            {
                other: [half.saving(label, LABELS[other]).mean for half in halves]
                for other in LABELS
            },
        )


def _readable(slopes: Any, offsets: Any) -> Policy:
    """The same policy, rounded, with the least slope 1 and offsets that count work from 0."""
    from qcore import routing

    scaled = slopes / slopes.min(), (offsets - offsets.min()) / slopes.min()
    return routing.WaterFilling(*([float(f"{x:.{_DIGITS}g}") for x in row] for row in scaled))
