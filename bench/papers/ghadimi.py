"""Ghadimi, Ruszczyński and Wang's bound E V(x_R, z_R) = O(N^-1/2), on their three examples."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.compositional import scores
from qcore.compositional import Tuner
from tests.compositional import exact

STEPS = (100, 500, 2500, 12_500)
SEEDS = 60
THEORY = 26.2  # what their formula asks on policy_evaluation, and ample for the other two
BETAS = (4, 8, 13, THEORY, 50, 100)  # among which the best is sought
LINES = {"beta = 1": "--", f"beta = {THEORY}": ":", "best beta": "-"}


def optimality(name, method, beta, steps, seed):
    """Their V at the random output: the length of a projected step, plus the error of z."""
    problem, samples = scores.problem(name), steps + 1 if method == "nasa" else 2 * steps
    tuner = Tuner(problem, method=method, beta=beta, samples=samples, rng=seed)
    tuner.update(problem._noise.draw(samples, seed))
    output = tuner._learner._method.outputs(tuner._state)  # as `minimize` has it, with no checks
    x, z, objective = output["x_random"], output["z_random"], getattr(exact, name)
    slope = [(objective(x + h) - objective(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    return np.sum((problem.domain.project(x - z) - x) ** 2) + np.sum((z - slope) ** 2)


def best_beta(name, method):
    """The one with the least mean V at 2,500 steps, on seeds that no figure uses."""
    seeds = range(SEEDS, SEEDS + 20)
    return min(BETAS, key=lambda beta: sum(optimality(name, method, beta, 2500, s) for s in seeds))


def draw(name, method, ax):
    for (label, line), beta in zip(
        LINES.items(), (1, THEORY, best_beta(name, method)), strict=True
    ):
        values = [[optimality(name, method, beta, n, seed) for seed in range(SEEDS)] for n in STEPS]
        means, errors = np.mean(values, axis=1), np.std(values, axis=1, ddof=1) / SEEDS**0.5
        slope = np.polyfit(np.log(STEPS), np.log(means), 1)[0]
        print(
            f"  {name:23} {method:4} beta={beta:<5}", *(f"{m:8.2g}" for m in means), f"{slope:7.2f}"
        )
        style = {"color": scores.COLOURS[method], "linestyle": line, "marker": "."}
        ax.errorbar(STEPS, means, errors, **style, label=f"{method.upper()}, {label}")
    return means[0]


def main(folder: Path) -> None:
    figure = Figure(figsize=(12, 4.5), layout="constrained")
    print(f"Mean V over {SEEDS} seeds at", *STEPS, "steps, and its exponent (the bound is -0.5)")
    names = ("variational_inequality", "policy_evaluation", "low_rank")
    for name, ax in zip(names, figure.subplots(1, 3), strict=True):
        first = draw(name, "nasa", ax)
        if name != names[0]:  # whose gap function has no unbiased gradient
            draw(name, "asa", ax)
        bound = first * np.sqrt(STEPS[0] / np.array(STEPS))
        ax.plot(STEPS, bound, color="black", linewidth=0.8, label="N^-1/2")
        ax.set(title=name, xscale="log", yscale="log", xlabel="steps N", ylabel="mean V")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=7, fontsize=9)
    figure.savefig(folder / "ghadimi.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "."))
