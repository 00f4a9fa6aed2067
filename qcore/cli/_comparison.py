"""The five policies, tuned and then measured on one system."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from qcore._estimate import Estimate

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
_SERVER_SLOTS = 3e7  # the default effort for each policy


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


def compare(
    system: Any, service: list[float], *, slots: int | None, seed: int, workers: int, progress: bool
) -> list[Outcome]:
    """Tune the two policies that have settings, then measure all five on other draws."""
    from qcore import routing

    size = len(service)
    slots = slots or int(_SERVER_SLOTS / size)
    search, measure = (int(word) for word in np.random.SeedSequence(seed).generate_state(2))
    equal = np.full(size, 1 / size)
    policies: dict[str, Any] = {
        "equal": routing.ConstantSplit(equal),
        "proportional": routing.ConstantSplit(np.divide(service, sum(service))),
        "shortest_queue": routing.ShortestQueue(),
    }
    tuned = {"best_split": routing.ConstantSplit, "water_filling": routing.WaterFilling}
    outcomes = []
    for name in (bar := tqdm(_SHOWN, unit="policy", leave=False, disable=not progress)):
        bar.set_description(LABELS[name])
        with warnings.catch_warnings(record=True) as caught:
            if name in tuned:
                best = routing.optimize(
                    system, policy=tuned[name], slots=slots, rng=search, workers=workers
                )
                policies[name] = best.policy
                if not best.success:
                    warnings.warn(best.message, stacklevel=1)
            # One seed for all five: equal policies get equal figures.
            report = routing.simulate(
                system, policies[name], slots=slots, rng=measure, workers=workers
            )
        for warning in caught:
            warnings.warn(f"{LABELS[name]}: {warning.message}", warning.category, stacklevel=1)
        outcomes.append(_outcome(name, policies[name], report))
    return outcomes


def _outcome(name: str, policy: Any, report: Any) -> Outcome:
    fields = [field for field in ("weights", "slopes", "offsets") if hasattr(policy, field)]
    settings = {field: getattr(policy, field).tolist() for field in fields}
    backlog = report.backlog.mean.tolist()
    return Outcome(name, settings, report.drop_rate, report.drop_fraction, backlog, report.slots)
