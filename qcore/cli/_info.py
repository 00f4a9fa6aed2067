"""`qcore info`."""

from argparse import Namespace
from importlib import metadata
from typing import Any
from warnings import WarningMessage

from qcore._config import show_config
from qcore.cli._output import as_json, columns

_PACKAGES = {
    "pandas": "",
    "matplotlib": "plot",
    "openpyxl": "excel",
    "distributed": "dask",
    "llvmlite": "jit",
}


def run(arguments: Namespace, caught: list[WarningMessage]) -> str:
    """The configuration, and the packages that reading, plots and clusters need."""
    facts: dict[str, Any] = show_config()
    for package in _PACKAGES:
        try:
            facts[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            facts[package] = None
    if arguments.json:
        return as_json(facts)
    facts["jit"] = "yes" if facts["jit"] else "no"
    return columns([(name, fact or _absent(name)) for name, fact in facts.items()])


def _absent(package: str) -> str:
    extra = _PACKAGES.get(package)
    return (
        f"not installed (the extra qcore-queueing[{extra}] adds it)" if extra else "not installed"
    )
