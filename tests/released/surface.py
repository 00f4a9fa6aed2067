"""The public surface, as plain data: each name with its arguments, and each command's flags."""

import contextlib
import importlib
import inspect
import io
import re

from qcore.cli import main

MODULES = ["", ".routing", ".productform", ".compositional", ".compositional.examples"]
MODULES += [".descent", ".plot"]
COMMANDS = ["route", "trace", "info"]


def arguments(function):
    """`[name, kind, default]` for each, in order."""

    def default(value):
        return None if value is inspect.Parameter.empty else getattr(value, "__name__", repr(value))

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters if p.name[0] != "_"]


def names():
    """Every public name, with its arguments, or with None if it can't be called."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"qcore{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"qcore{suffix}.{name}"
            built_in = isinstance(value, type) and issubclass(value, dict | Exception)
            found[path] = arguments(value) if callable(value) and not built_in else None
            if isinstance(value, type):
                for member, item in inspect.getmembers(value):
                    if member[0] != "_" and (inspect.isfunction(item) or inspect.ismethod(item)):
                        found[f"{path}.{member}"] = arguments(item)
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--[a-z][-a-z]*[a-z]", text.getvalue())))
