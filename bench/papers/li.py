"""Li and Eryilmaz: the comparison of policies, and the pattern search."""

import itertools

import matplotlib.pyplot as plt
import numpy as np

from qcore import Exponential, Poisson, routing

SETTINGS = {
    "rare failures": ([3, 3], [0.01, 0.01]),
    "frequent failures": ([3, 3], [0.3, 0.3]),
    "unequal failures": ([3, 3], [0.2, 0.01]),
    "unequal service": ([1, 5], [0.1, 0.1]),
}
LOADS = [1, 2, 3, 4, 5, 5.5]
TUNED = {
    "best random split": routing.RandomSplit,
    "best constant split": routing.ConstantSplit,
    "water-filling": routing.WaterFilling,
}
# The pattern search's usual start, an equal split, would be the first case's answer.
PATTERN = {"method": "pattern", "x0": [0.9, 0.1]}
SEARCHES = {
    "pattern, the paper's sample sizes": {**PATTERN, "slots": 1e9},
    "pattern, 500 failures": {**PATTERN, "slots": 1e7, "failures": 500, "shrink": 0.5},
    "pathwise": {"slots": 1e6},
}
# One colour for one method, in all panels.
COLOURS = {
    name: f"C{k}" for k, name in enumerate([*TUNED, "shortest queue", "least backlog", *SEARCHES])
}


def compare(system):
    policies = {n: routing.optimize(system, k, slots=2e6, rng=1).policy for n, k in TUNED.items()}
    policies["shortest queue"] = routing.ShortestQueue()
    policies["least backlog"] = routing.LeastBacklog()
    return {n: routing.simulate(system, p, slots=4e6, rng=2).drop_rate for n, p in policies.items()}


def beats(first, second):
    return first.mean < second.mean - 3 * np.hypot(first.stderr, second.stderr)


def main(folder):
    figure = plt.figure(figsize=(13, 9), layout="constrained")
    axes, found = figure.subplot_mosaic("abcd;efgh;iijj"), []
    panels = itertools.product((Poisson, Exponential), SETTINGS.items())
    for key, (law, (title, (service, failure))) in zip("abcdefgh", panels, strict=True):
        rows = [compare(routing.System(law(x), [law(s) for s in service], failure)) for x in LOADS]
        found += rows
        for name in rows[0]:
            ratios = [row[name].mean / row["best constant split"].mean for row in rows]
            axes[key].plot(
                LOADS,
                ratios,
                ".--" if name == "least backlog" else ".-",
                label=name,
                color=COLOURS[name],
            )
        axes[key].set(title=f"{law.__name__}, {title}", xlabel="mean arrivals")
    for key in "ae":
        axes[key].set_ylabel("drops / best constant split's")
    figure.legend(handles=axes["a"].lines, loc="outside upper center", ncols=5, frameon=False)
    for name in ("best random split", "shortest queue", "least backlog", "water-filling"):
        wins = sum(beats(row[name], row["best constant split"]) for row in found)
        losses = sum(beats(row["best constant split"], row[name]) for row in found)
        print(f"{name} beats the best constant split in {wins} of {len(found)}, loses in {losses}")
    wins = sum(beats(row["water-filling"], row["least backlog"]) for row in found)
    losses = sum(beats(row["least backlog"], row["water-filling"]) for row in found)
    print(f"water-filling beats least backlog in {wins} of {len(found)}, loses in {losses}")

    for key, failure in zip("ij", ([0.2, 0.2], [0.2, 0.01]), strict=True):
        system = routing.System(Poisson(1), [Poisson(3)] * 2, failure)
        for method, options in SEARCHES.items():
            best = routing.optimize(system, rng=1, **options)
            course = best.history["spent"], best.history["x"][:, 0]
            axes[key].semilogx(*course, ".-", label=method, color=COLOURS[method])
            print(
                f"failure {failure}, {method}: share {best.x[0]:.4f} after {best.slots:.2g} slots"
            )
        axes[key].set(title=f"failure {failure}", xlabel="slots", ylabel="first server's share")
        axes[key].set_ylim(-0.05, 1)
        needed = routing.failures_needed(system, routing.ConstantSplit([0.5, 0.5]), error=0.01)
        print(f"  one certified evaluation to 0.01 takes {(needed / failure).max():.2g} slots")
    figure.legend(handles=axes["i"].lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(folder / "li.png", dpi=80)
