"""Reruns the papers' experiments: `python -m bench.papers [li sanders ...]`."""

import importlib
import sys
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
FOLDER = Path(__file__).parents[2] / "docs" / "figures"
FOLDER.mkdir(exist_ok=True)
for name in sys.argv[1:] or ["li", "sanders", "thomdapu", "ghadimi", "bilenne"]:
    print(f"\n== {name}")
    importlib.import_module(f"bench.papers.{name}").main(FOLDER)
