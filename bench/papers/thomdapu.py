"""Thomdapu and Rajawat's constrained SCGD: its convergence, its rates, and the other methods."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.compositional import scores
from qcore.compositional import minimize
from tests.compositional import exact

SEEDS = {100: 21, 300: 21, 10**3: 21, 10**4: 11, 10**5: 5, 10**6: 1}
BEST = "best"  # the step is chosen for each example and number of samples
THEORY = {"parallel_mg1": 7591, "ergodic_wireless": 76, "policy_evaluation": 26.2}  # NASA's beta
#: Each run's method, options and line.
RUNS = {
    "SCGD, as printed": ("scgd", {}, "--"),
    "SCGD, diminishing": ("scgd", {"diminishing": True}, ":"),
    "SCGD, best step": ("scgd", BEST, "-"),
    "NASA, beta = 1": ("nasa", {}, "--"),
    "NASA, beta of its theory": ("nasa", THEORY, ":"),
    "NASA, best beta": ("nasa", BEST, "-"),
    "adaptive": ("adaptive", {}, "-"),
    "auto": ("auto", {}, "-"),
}
#: The paper's exponents of the gap and of the violation, and a marker.
PRESETS = {
    "balanced": (-1 / 12, -1 / 12, "o"),
    "intermediate": (-1 / 8, -1 / 16, "s"),
    "objective_first": (-1 / 4, 0, "^"),
}


def options_of(label, name, samples):
    method, options, _ = RUNS[label]
    if options is BEST:
        return scores.best_step(name, samples, SEEDS[samples], method)[0]
    return {"beta": THEORY[name]} if options is THEORY else options


def score(name, samples, method, **options):
    """The median gap and violation."""
    found = [scores.answer(name, samples, s, method, **options) for s in range(SEEDS[samples])]
    free = scores.is_free(method)
    return np.median(
        [(scores.gap(name, x, free), scores.violation(name, x, free)) for x in found], 0
    )


def compare(name, ax):
    print(f"\n{name}: median gap (violation in ms) [best step] at", *SEEDS, "samples")
    for label, (method, given, line) in RUNS.items():
        gaps, cells = [], []
        for samples in SEEDS:
            options = options_of(label, name, samples)
            gap, missed = score(name, samples, method, **options)
            gaps.append(gap)
            cells.append(f"{gap:.1e}" + (f" ({missed:.2g})" if missed else ""))
            cells[-1] += f" {list(options.values())}" if given is BEST else ""
        print(f"  {label:25}", *(f"{cell:21}" for cell in cells))
        ax.loglog(list(SEEDS), gaps, line, color=scores.COLOURS[method], marker=".", label=label)
    ax.set(title=name, xlabel="samples", ylabel="median gap")


def paths(name, ax, samples=10**5):
    """The paper's convergence plots, with the exact objective of the answer so far."""
    for label in "SCGD, as printed", "SCGD, diminishing", "SCGD, best step", "adaptive":
        (method, _, line), options = RUNS[label], options_of(label, name, samples)
        best = minimize(scores.problem(name), samples=samples, method=method, rng=1, **options)
        values = list(map(getattr(exact, name), best.history["x"]))
        ax.semilogx(best.history["spent"], values, line, color=scores.COLOURS[method])
    start, least, _ = exact.KNOWN[name]
    ax.axhline(least, color="black", linewidth=0.8, label="optimum")
    ax.set(title=name, xlabel="samples", ylabel="objective")
    ax.set_ylim(least - (start - least) / 20, start + (start - least) / 4)


def rates(ax):
    print("\nparallel_mg1, constant steps: measured exponents of T (the paper's bounds)")
    horizons = [samples for samples in SEEDS if samples >= 1000]
    for step, line in (1, "--"), (30, "-"):
        for preset, (of_gap, of_violation, marker) in PRESETS.items():
            runs = [score("parallel_mg1", n, "scgd", preset=preset, step=step) for n in horizons]
            gaps, missed = np.transpose(runs)
            slope = np.polyfit(np.log(horizons), np.log(gaps), 1)[0]
            print(
                f"  step={step:<3}{preset:16} gap {slope:.2f} ({of_gap:.3f}); violation",
                *(f"{value:.2g}" for value in missed),
                f"ms ({of_violation:.3f})",
            )
            style = {"color": scores.COLOURS["scgd"], "marker": marker}
            ax.loglog(horizons, gaps, line, **style, label=f"{preset}, step = {step}")
    ax.set(title="parallel_mg1: SCGD's presets", xlabel="horizon", ylabel="median gap")
    ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def main(folder: Path) -> None:
    figure = Figure(figsize=(16, 8), layout="constrained")
    top, bottom = figure.subplots(2, 4)
    for name, ax in zip(THEORY, top, strict=False):
        compare(name, ax)
    rates(top[3])
    for name, ax in zip(exact.KNOWN, bottom, strict=False):
        paths(name, ax)
    lines = [*top[0].get_lines(), bottom[0].get_lines()[-1]]
    figure.legend(handles=lines, loc="outside lower center", ncols=len(lines), fontsize=9)
    figure.savefig(folder / "thomdapu.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "."))
