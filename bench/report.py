"""Writes docs/performance.md and its chart from the figures of the last `pytest bench`."""

import functools
import json
import os
import platform
import re
import subprocess
from collections import defaultdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from matplotlib.figure import Figure

import qcore

ROOT = Path(__file__).parents[1]
PEERS = ["numba", "jax", "cvxpy", "simpy", "ciw", "cimba", "rebop", "noisyopt"]
PEERS += ["pandas", "polars", "duckdb"]
PEER_NAMES = re.compile("|".join([*PEERS, "numpy", "scipy"]), re.I)
# A table is named "section: title". The sections are the headings of bench/notes.md.
CHARTED = re.compile(
    ": (slots|requests$|events|a tracking step|time to the|the exact|a request log)"
)


def duration(seconds):
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= size:
            return f"{number(seconds / size)} {unit}"
    return f"{number(seconds / 1e-9)} ns"


def number(value):
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int) or 1e9 > abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}" if abs(value) >= 1e-3 or value == 0 else f"{value:.1e}"


def table(rows):
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [names, ["---"] * len(names), *([number(r.get(n, "")) for n in names] for r in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def ratios(figures):
    """Each timing with its ratio to qcore's in the same case, or to the case's first."""
    cases = defaultdict(list)
    for figure in figures:
        cases[figure["case"]].append(figure)
    for case in cases.values():
        base = next((f for f in case if f["contender"] == "qcore"), case[0])
        for figure in case:
            yield figure, base, figure["seconds"] / base["seconds"]


def is_peer(figure, base):
    return base["contender"] == "qcore" and bool(PEER_NAMES.search(figure["contender"]))


def timings(figures):
    rows, last = [], None
    for figure, base, ratio in ratios(figures):
        loss = " **(qcore loses)**" if is_peer(figure, base) and ratio < 1 else ""
        rows.append(
            {
                "case": "" if figure["case"] == last else figure["case"],
                "run": figure["contender"],
                "time": f"{duration(figure['seconds'])} per {figure['unit']}",
                f"ratio on {processor()}": "" if figure is base else number(ratio) + loss,
            }
        )
        last = figure["case"]
    return table(rows)


def chart(tables, path):
    bars = [
        (f"{figure['case']}: {figure['contender']}", ratio)
        for name, figures in tables.items()
        if CHARTED.search(name) and "seconds" in figures[0]
        for figure, base, ratio in ratios(figures)
        if is_peer(figure, base)
    ]
    figure = Figure(figsize=(9, 1 + 0.22 * len(bars)), layout="constrained")
    axes, (labels, values) = figure.subplots(), zip(*bars, strict=True)
    colours = ["tab:blue" if value >= 1 else "tab:red" for value in values]
    drawn = axes.barh(range(len(bars)), [value - 1 for value in values], left=1, color=colours)
    axes.bar_label(drawn, [number(value) for value in values], padding=3, fontsize=8)
    axes.set_yticks(range(len(bars)), labels, fontsize=8)
    meaning = f"the peer's time over qcore's (red: qcore is slower)\non {processor()}"
    axes.set(xscale="log", xlabel=meaning)
    axes.set(xlim=(min(1, *values) / 4, 6 * max(values)), ylim=(len(bars), -1))
    axes.axvline(1, color="black", linewidth=0.8)
    figure.savefig(path, dpi=90)


@functools.cache
def processor():
    """Its name, family and model: on a virtual machine, the name alone leaves the design out."""
    command = "LC_ALL=C lscpu || sysctl machdep.cpu"
    said = subprocess.run(command, shell=True, capture_output=True, text=True).stdout

    def find(label):
        return found[1].strip() if (found := re.search(f"{label}:(.*)", said)) else ""

    name = find("(?:Model name|brand_string)") or platform.machine()
    family, model = find("CPU family"), find("Model")
    return f"{name} (family {family}, model {model})" if family and model else name


def machine():
    config, versions = qcore.show_config(), []
    for peer in PEERS:
        try:
            versions.append(f"{peer} {version(peer)}")
        except PackageNotFoundError:
            versions.append(f"no {peer}")
    return (
        f"{processor()}, {os.cpu_count()} cores, "
        f"{config['platform']}. qcore {config['qcore']} on its {config['simd']} kernel, Python "
        f"{config['python']}, NumPy {config['numpy']}, SciPy {config['scipy']}, "
        f"{', '.join(versions)}."
    )


def main():
    figures = json.loads((ROOT / "build" / "bench.json").read_text())
    tables = defaultdict(list)
    for figure in figures:
        if "table" in figure:
            tables[figure["table"]].append(figure)
    notes = re.split(r"^## (.*)\n", (ROOT / "bench" / "notes.md").read_text(), flags=re.M)
    sections = {name: [text.strip()] for name, text in zip(notes[1::2], notes[2::2], strict=True)}

    def place(name):
        return list(sections).index(name.split(": ")[0]), "row" in tables[name][0]

    ordered = {name: tables[name] for name in sorted(tables, key=place)}
    for name, rows in ordered.items():
        section, title = name.split(": ", 1)
        body = timings(rows) if "seconds" in rows[0] else table([r["row"] for r in rows])
        sections[section] += [f"### {title[0].upper()}{title[1:]}", body]
    parts = [notes[0].strip(), f"**Measured on** {machine()}", "![Ratios](figures/performance.png)"]
    for section, texts in sections.items():
        parts += [f"## {section}", *texts]
    if missing := [f"- `{f['missing']}`: {f['reason']}" for f in figures if "missing" in f]:
        parts += ["## Not measured", "\n".join(missing)]
    (ROOT / "docs" / "performance.md").write_text("\n\n".join(filter(None, parts)) + "\n")
    chart(ordered, ROOT / "docs" / "figures" / "performance.png")


if __name__ == "__main__":
    main()
