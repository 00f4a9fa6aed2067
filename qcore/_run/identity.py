"""Whether a stored file was written for the same call."""

import os
from collections.abc import Mapping
from typing import NotRequired, TypedDict

from qcore._errors import InputError, warn
from qcore._run.code import BYTECODE, SOURCE
from qcore._run.fingerprint import fingerprint, released_fingerprint
from qcore._run.traits import Traits, traits_of

OVERRIDE = "QCORE_RESUME_EDITED"


class Stored(TypedDict):
    """The part of a file's header that names its call."""

    identity: dict[str, str]
    traits: NotRequired[Traits]  # absent from the files of the first release


class Identity:
    """A fingerprint for each argument, and the traits of the functions among them.

    A fingerprint knows a function by its name alone. Its traits tell whether it was edited. Make
    this before the functions run, since a value that then changes (a cache, a counter) is no trait.
    """

    def __init__(self, arguments: Mapping[str, object]) -> None:
        self._arguments = arguments
        self._fingerprints: dict[str, str] = {}
        self._functions: dict[str, object] = {}
        for name, value in arguments.items():
            named: list[object] = []
            self._fingerprints[name] = fingerprint(value, named)
            for place, function in enumerate(named):
                called = getattr(function, "__name__", type(function).__name__)
                self._functions[f"{name}: {called}{f' #{place + 1}' * (place > 0)}"] = function
        self._traits = self._look()

    def _look(self) -> Traits:
        found = (traits_of(function, label) for label, function in self._functions.items())
        return {label: trait for traits in found for label, trait in traits.items()}

    def stored(self) -> Stored:
        now = self._look()
        self._traits = {key: trait for key, trait in self._traits.items() if now.get(key) == trait}
        return {"identity": self._fingerprints, "traits": self._traits}

    def check(self, stored: Stored, path: str) -> None:
        """Raise an InputError unless the file at `path` answers for these arguments."""
        # An argument that a later release adds is absent from older files, and does not count.
        differing = [n for n, was in stored["identity"].items() if self._fingerprints.get(n) != was]
        if "traits" not in stored:
            then = {n: released_fingerprint(self._arguments.get(n)) for n in differing}
            differing = [n for n in differing if then[n] != stored["identity"][n]]
        if differing:
            raise InputError(
                f"{path}: was written with a different {' and '.join(differing)}; "
                "use the same arguments, or another path"
            )
        if os.environ.get(OVERRIDE) == "1":
            return
        unsure = []
        for label, was in stored.get("traits", {}).items():
            same = _agree(was, self._traits.get(label, was))
            if same is None:
                unsure.append(label)
            elif not same:
                what = "other code in" if isinstance(was, dict) else "another value of"
                raise InputError(
                    f"{path}: was written with {what} `{label}`; use another path, or set the "
                    f"environment variable {OVERRIDE}=1 if the stored work is still right"
                )
        if unsure:
            warn(
                f"{path} was written by another version of Python, and without the source of "
                f"`{unsure[0]}` an edit to its code would go unnoticed"
            )


def _agree(was: str | dict[str, str], now: str | dict[str, str]) -> bool | None:
    """None where two functions have no kind of digest in common."""
    if isinstance(was, str) or isinstance(now, str):
        return was == now
    kind = next((kind for kind in (SOURCE, BYTECODE) if kind in was and kind in now), None)
    return None if kind is None else was[kind] == now[kind]
