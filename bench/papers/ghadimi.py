"""Ghadimi, Ruszczyński and Wang's bound E V(x_R, z_R) = O(N^-1/2), on their three examples."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qcore.compositional import examples, minimize
from tests.compositional import exact

STEPS = (100, 500, 2500, 12_500)
SEEDS = 60
BETA = 26.2  # what their formula asks on policy_evaluation, and ample for the other two


def optimality(name, problem, best):
    """Their measure V: the length of a projected step, plus the error of the gradient."""
    x, z, objective = best.x_random, best.z_random, getattr(exact, name)
    slope = [(objective(x + h) - objective(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    return np.sum((problem.domain.project(x - z) - x) ** 2) + np.sum((z - slope) ** 2)


def main(folder: Path) -> None:
    figure = Figure(figsize=(12, 4), layout="constrained")
    print(f"Mean V over {SEEDS} seeds at", *STEPS, "steps, and its exponent (the bound is -0.5)")
    names = ("variational_inequality", "policy_evaluation", "low_rank")
    for name, ax in zip(names, figure.subplots(1, 3), strict=True):
        problem = getattr(examples, name)()
        # ASA needs an unbiased gradient, which the gap function of the first example lacks.
        runs = [("nasa", BETA), ("nasa", 1), *([] if name == names[0] else [("asa", BETA)])]
        for method, beta in runs:
            means, errors = [], []
            for steps in STEPS:
                options = {"samples": steps + 1 if method == "nasa" else 2 * steps, "beta": beta}
                values = [
                    optimality(name, problem, minimize(problem, method=method, rng=seed, **options))
                    for seed in range(SEEDS)
                ]
                means.append(np.mean(values))
                errors.append(np.std(values, ddof=1) / SEEDS**0.5)
            label = f"{method.upper()} beta={beta}"
            slope = np.polyfit(np.log(STEPS), np.log(means), 1)[0]
            print(f"  {name:23} {label:15}", *(f"{mean:8.2g}" for mean in means), f"{slope:7.2f}")
            ax.errorbar(STEPS, means, errors, marker="o", label=label)
            if (method, beta) == runs[0]:
                ax.plot(STEPS, means[0] * np.sqrt(STEPS[0] / np.array(STEPS)), "k:", label="N^-1/2")
        ax.set(title=name, xscale="log", yscale="log", xlabel="steps N", ylabel="mean V")
        ax.legend(fontsize=8)
    figure.savefig(folder / "ghadimi.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "."))
