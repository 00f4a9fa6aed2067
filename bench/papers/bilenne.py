"""Bilenne's table: steps and updates until the dual gap stays below each power of ten."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from bench.descent.networks import GAP_CONSTANT, ten_nodes
from qcore import descent
from qcore.descent._flow.sweeps import Baseline, Sweeps
from qcore.descent._method.settings import read_settings

METHODS = {
    "cyclic, block Newton": {"mode": "cyclic"},
    "cyclic, diagonal": {"scaling": "diagonal"},
    "cyclic, identity": {"scaling": "identity"},
    "Jacobi": {"mode": "jacobi"},
    "random": {"mode": "random"},
    "Southwell": {"mode": "southwell"},
    **{f"standby {level}": {"standby": level} for level in (0.25, 0.5, 0.8, 0.9)},
    **{f"baseline, step {step}": {"method": "sa", "step": step} for step in (1, 0.7, 0.1, 10)},
}
DEFAULTS = {"method": "descent", "mode": None, "scaling": "newton", "standby": 0}
# A method keeps its colour, and its settings differ by the line's style.
DRAWN = {
    "cyclic, block Newton": "C0-",
    "standby 0.9": "C0--",
    "Southwell": "C1-",
    "baseline, step 0.7": "C3-",
    "baseline, step 1": "C3--",
    "baseline, step 10": "C3-.",
}
NOTES = {"standby 0.9": "cyclic, standby 0.9", "baseline, step 1": "baseline, step 1 (default)"}


def every_step(network, options, rows, seed):
    """The updates per node and the iterate after each step; a Result's history keeps only a few."""
    given = {**DEFAULTS, "step": None, "decay": None, "price_bound": 100, **options}
    method = Baseline if given["method"] == "sa" else Sweeps
    sweeps = method(network._source.graph, read_settings(**given))
    state, steps = sweeps.start(seed), len(rows[0])
    sweeps.advance(state, *rows, np.arange(1, steps + 1), np.ones(steps, bool))
    (table,) = state["history"]
    return table[:, 3] / len(network.nodes), table[:, 4:]


def study(name, capped, seeds, steps):
    """Print a row of medians over the seeds, and return the mean gap and updates at each step."""
    case = ten_nodes(capped)
    network, levels = case.network(), 10.0 ** -np.arange(int(np.log10(steps)) + 1)
    least, gaps, work, times, counts = descent.exact(network).fun, 0, 0, [], []
    for seed in range(seeds):
        rng, shape = np.random.default_rng(seed), (steps, len(case.supply))
        rows = rng.random(shape) < case.availability, rng.normal(case.supply, 0.1, shape)
        updates, iterates = every_step(network, METHODS[name], rows, seed)
        gap = case.dual(iterates) + least
        worst_to_come = np.maximum.accumulate(gap[::-1])[::-1]
        first = np.searchsorted(-worst_to_come, -levels, side="right")
        times.append(first + 1)
        counts.append(updates[np.minimum(first, steps - 1)])
        gaps, work = gaps + gap / seeds, work + updates / seeds
    cells = (
        f"{time:.0f} ({count:.4g})" if time <= 0.9 * steps else "-"
        for time, count in zip(np.median(times, axis=0), np.median(counts, axis=0), strict=True)
    )
    scaled = np.mean((gaps * np.arange(1, steps + 1))[steps // 10 :])
    print(f"{name:22}", *(f"{cell:>16}" for cell in cells), f"{scaled:9.3f}")
    return gaps, work


def main(folder: Path, seeds: int = 40, steps: int = 10_000) -> None:
    print(
        f"Steps (updates per node) until the gap stays below 1, 0.1, ...; medians of {seeds} seeds."
    )
    print(f"Last: the mean of steps × gap, whose limit is {GAP_CONSTANT[True]} with capacities,")
    curves = {name: study(name, True, seeds, steps) for name in METHODS}
    print(f"and {GAP_CONSTANT[False]} without:")
    for name in ("cyclic, block Newton", "standby 0.9", "baseline, step 1"):
        study(name, False, seeds, steps)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    k = np.arange(1, steps + 1)
    for name, style in DRAWN.items():
        gaps, work = curves[name]
        left.loglog(k, gaps, style, label=NOTES.get(name, name))
        right.loglog(work, gaps, style)
    left.loglog(k, GAP_CONSTANT[True] / k, "k:", label="statistical limit")
    left.set(xlabel="steps, one sample each", ylabel="mean dual gap")
    right.set(xlabel="updates per node")
    figure.legend(loc="outside right center")
    figure.suptitle("Network flow on ten nodes with capacities, after Bilenne")
    figure.savefig(folder / "bilenne.png", dpi=120)
    plt.close(figure)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
