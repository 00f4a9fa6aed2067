"""The five policies, tuned and then measured on one system."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from qcore._errors import warn
from qcore._stats.estimate import Estimate

if TYPE_CHECKING:
    from qcore.routing import Report, System

# In order of how much they ask of a load balancer.
LABELS = {
    "equal": "equal split",
    "proportional": "proportional split",
    "best_split": "best split",
    "shortest_queue": "shortest queue",
    "water_filling": "water-filling",
}
SPLITS = ("equal", "proportional", "best_split")
_SHOWN = ("equal", "proportional", "shortest_queue", "best_split", "water_filling")


@dataclass(frozen=True)
class Outcome:
    """What one policy does."""

    name: str
    settings: dict[str, list[float]]
    drop_rate: Estimate
    drop_fraction: Estimate
    backlog: list[float]
    slots: int

    @property
    def label(self) -> str:
        return LABELS[self.name]

    @property
    def stable(self) -> bool:
        """False if work piles up for ever on a server that never fails."""
        return bool(np.isfinite(self.backlog).all())

    def to_dict(self) -> dict[str, Any]:
        return {
            "drop_rate": self.drop_rate.mean,
            "stderr": self.drop_rate.stderr,
            "interval": list(self.drop_rate.interval()),
            "drop_fraction": self.drop_fraction.mean,
            "backlog": self.backlog,
            "stable": self.stable,
            "slots": self.slots,
            **self.settings,
        }


def default_slots(servers: int, period: int) -> tuple[int, int]:
    """Slots for most runs, and for measuring a split, which costs less. Eight passes at least."""
    search = max(1e7 * min(1, math.sqrt(3 / servers)), 8 * period)
    return int(search), int(max(search, 1.5e8 / max(servers, 3)))


def compare(
    system: System,
    service: list[float],
    *,
    slots: tuple[int, int],
    seed: int,
    workers: int,
    progress: bool,
) -> list[Outcome]:
    """Tune the two policies that have settings, then measure all five on other draws."""
    from qcore import routing

    search, measure = (int(word) for word in np.random.SeedSequence(seed).generate_state(2))
    policies: dict[str, Any] = {
        "equal": routing.ConstantSplit(np.full(len(service), 1 / len(service))),
        "proportional": routing.ConstantSplit(np.divide(service, sum(service))),
        "shortest_queue": routing.ShortestQueue(),
    }
    tuned: dict[str, Any] = {
        "best_split": routing.ConstantSplit,
        "water_filling": routing.WaterFilling,
    }
    outcomes, doubts = [], defaultdict(list)
    with tqdm(_SHOWN, unit="policy", leave=False, disable=not progress) as bar:
        for name in bar:
            bar.set_description(LABELS[name])
            if name in tuned:
                with warnings.catch_warnings():
                    # These concern the search's own final check, which the longer run replaces.
                    warnings.simplefilter("ignore", UserWarning)
                    best = routing.optimize(
                        system, tuned[name], slots=slots[0], rng=search, workers=workers
                    )
                policies[name] = best.policy
                if not best.success:
                    doubts[best.message].append(LABELS[name])
            length = slots[1] if name in SPLITS else slots[0]
            with warnings.catch_warnings(record=True) as caught:
                # One seed for all five: equal policies get equal figures.
                report = routing.simulate(
                    system, policies[name], slots=length, rng=measure, workers=workers
                )
            for warning in caught:
                doubts[str(warning.message)].append(LABELS[name])
            outcomes.append(_outcome(name, policies[name], report))
    for message, labels in doubts.items():
        warn(f"{'every policy' if len(labels) == len(LABELS) else ', '.join(labels)}: {message}")
    return outcomes


def _outcome(name: str, policy: Any, report: Report) -> Outcome:
    fields = [field for field in ("weights", "slopes", "offsets") if hasattr(policy, field)]
    settings = {field: getattr(policy, field).tolist() for field in fields}
    backlog = report.backlog.mean.tolist()
    return Outcome(name, settings, report.drop_rate, report.drop_fraction, backlog, report.slots)
