"""The two scenarios of Sanders, Borst and van Leeuwaarden, "Online Optimization of Product-Form
Networks", by their gradient method and by qcore's default. The paper gives no numbers for them, so
the instances are qcore's own.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qcore import productform as pf

TIME, SEEDS = 1e5, 10
BEST_RATE = 1.43452932
# The scale a of the step a / n in each scenario: the best of 0.1, 0.3, 1, ..., 300, or level with
# it, on three seeds that are not scored here.
SCALES = 3, 0.3, 30


def target_scenario(model):
    target = pf.exact(model).occupancy.mean

    def error(rates):
        return abs(pf.exact(model.with_rates(rates)).occupancy.mean / target - 1).max()

    return model.with_rates(1), pf.Target(target), error, "worst relative miss"


def scenarios():
    demand = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]
    line = [(i, i + 1) for i in range(5)]
    return {
        "Erlang loss: blocking plus cost": (
            pf.ErlangLoss(10, 8),
            pf.Blocking(lambda rates: 0.1 * rates.sum()),
            lambda rates: abs(rates[0] / BEST_RATE - 1),
            "relative error of the rate",
        ),
        "Target on three links": target_scenario(pf.LossNetwork(demand, 20, [10, 10, 10, 5])),
        "Target on a CSMA line": target_scenario(pf.CSMA(line, [2, 6, 6, 6, 6, 2])),
    }


def errors(model, objective, error, options, times):
    """The error of the rates in force at each time, a row for each seed."""
    rows = []
    for seed in range(SEEDS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            history = pf.optimize(model, objective, time=TIME, rng=seed, **options).history
        steps = np.searchsorted(history["spent"], times * (1 + 1e-9), side="right") - 1
        rows.append([error(history["x"][step]) for step in steps])
    return np.array(rows)


def methods(scale):
    """The options of each, and its line. One method keeps one colour."""
    return {
        "gradient method, step 1/n": ({"method": "gradient"}, "C0", "--"),
        "gradient method, well-chosen step": (
            {"method": "gradient", "step": lambda n: scale / n},
            "C0",
            "-",
        ),
        "qcore's default": ({}, "C3", "-"),
    }


def main(folder: Path) -> None:
    times = np.geomspace(100, TIME, 13)
    figure = Figure(figsize=(11, 4), layout="constrained")
    panels = zip(figure.subplots(1, 3), scenarios().items(), SCALES, strict=True)
    for ax, (title, scenario), scale in panels:
        *problem, label = scenario
        for method, (options, colour, line) in methods(scale).items():
            low, median, high = np.quantile(
                errors(*problem, options, times), [0.1, 0.5, 0.9], axis=0
            )
            slope = np.polyfit(np.log(times[4:]), np.log(median[4:]), 1)[0]
            print(f"{title}, {method}: {label} {median[-1]:.2g}, falling as time^{slope:.2f}")
            ax.loglog(times, median, line, color=colour, label=method)
            ax.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.set(
            title=f"{title}\nwell-chosen step: {scale:g}/n", xlabel="simulated time", ylabel=label
        )
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        title=f"median of {SEEDS} seeds, and 10% to 90%",
        loc="outside lower center",
        ncols=3,
    )
    figure.savefig(folder / "sanders.png", dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
