"""Thomdapu and Rajawat's constrained SCGD: its convergence, its rates, and the other methods."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qcore.compositional import examples, minimize
from tests.compositional import exact

SEEDS = {10**3: 21, 10**4: 21, 10**5: 5, 10**6: 1}
SCGD = {
    "SCGD constant": {"method": "scgd"},
    "SCGD diminishing": {"method": "scgd", "diminishing": True},
}
#: How to leave out the constraints, which NASA refuses, and the beta of its theory.
NASA = {
    "parallel_mg1": ({"max_delay": np.inf}, 7591),
    "ergodic_wireless": ({"min_capacity": 0}, 76),
    "policy_evaluation": ({}, 26.2),
}
PRESETS = {
    "balanced": (-1 / 12, -1 / 12),
    "intermediate": (-1 / 8, -1 / 16),
    "objective_first": (-1 / 4, 0),
}


def answers(problem, samples, seeds, **options):
    found = (minimize(problem, samples=samples, rng=seed, **options) for seed in range(seeds))
    return [best.get("x_random", best.x) for best in found]


def violation(x):
    """Of parallel_mg1's limit of 50 ms, in ms."""
    return max(1000 * exact.mg1_waits(x).max() - 50, 0)


def compare(name, ax):
    problem, (free, beta) = getattr(examples, name)(), NASA[name]
    methods = {
        **SCGD,
        "NASA beta=1": {"method": "nasa"},
        f"NASA beta={beta}": {"method": "nasa", "beta": beta},
        "adaptive": {"method": "adaptive"},
        "auto": {},
    }
    print(f"\n{name}: median gap (violation in ms) at", *(f"{n:.0e}" for n in SEEDS), "samples")
    for label, options in methods.items():
        posed = getattr(examples, name)(**free) if "NASA" in label else problem
        gaps, cells = [], []
        for samples, seeds in SEEDS.items():
            found = answers(posed, samples, seeds, **options)
            gaps.append(np.median([exact.gap(name, x) for x in found]))
            missed = np.median(list(map(violation, found))) if name == "parallel_mg1" else 0
            cells.append(f"{gaps[-1]:.1e}" + (f" ({missed:.2g})" if missed else ""))
        print(f"  {label:18}", *(f"{cell:16}" for cell in cells))
        ax.loglog(list(SEEDS), gaps, marker="o", label=label)
    ax.set(title=name, xlabel="samples", ylabel="median gap")
    ax.legend(fontsize=7)


def paths(name, ax):
    """The paper's convergence plots, with the exact objective of the answer so far."""
    problem = getattr(examples, name)()
    for label, options in {**SCGD, "adaptive": {"method": "adaptive"}}.items():
        history = minimize(problem, samples=10**5, rng=1, **options).history
        ax.semilogx(history["spent"], list(map(getattr(exact, name), history["x"])), label=label)
    ax.axhline(exact.KNOWN[name][1], color="black", linestyle=":", label="optimum")
    ax.set(title=name, xlabel="samples", ylabel="objective")
    ax.legend(fontsize=7)


def few_samples():
    print("\nMedian gap after 100 and 300 samples")
    for name in ("parallel_mg1", "ergodic_wireless"):
        problem = getattr(examples, name)()
        for label, options in {**SCGD, "auto": {}}.items():
            runs = (answers(problem, samples, 21, **options) for samples in (100, 300))
            gaps = [np.median([exact.gap(name, x) for x in found]) for found in runs]
            print(f"  {name:18} {label:18} {gaps[0]:.1e}  {gaps[1]:.1e}")


def rates(ax):
    print("\nparallel_mg1, constant steps: measured exponents of T (the paper's bounds)")
    problem, horizons = examples.parallel_mg1(), list(SEEDS)
    for preset, (of_gap, of_violation) in PRESETS.items():
        runs = [answers(problem, samples, 1, method="scgd", preset=preset) for samples in horizons]
        gaps = [exact.gap("parallel_mg1", x) for (x,) in runs]
        missed = [violation(x) for (x,) in runs]
        slope = np.polyfit(np.log(horizons), np.log(gaps), 1)[0]
        print(
            f"  {preset:16} gap {slope:.3f} ({of_gap:.3f}); violation",
            *(f"{value:.2g}" for value in missed),
            f"ms ({of_violation:.3f})",
        )
        ax.loglog(horizons, gaps, marker="o", label=preset)
    ax.set(title="parallel_mg1: SCGD's presets", xlabel="horizon", ylabel="gap")
    ax.legend(fontsize=7)


def main(folder: Path) -> None:
    figure = Figure(figsize=(15, 7.5), layout="constrained")
    top, bottom = figure.subplots(2, 4)
    for name, ax in zip(NASA, top, strict=False):
        compare(name, ax)
    rates(top[3])
    few_samples()
    for name, ax in zip(exact.KNOWN, bottom, strict=False):
        paths(name, ax)
    figure.savefig(folder / "thomdapu.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "."))
