"""What the result of a user's function depends on: its code, and the values that it reads.

The walk follows defaults, closures and globals, and goes on through the user's own functions,
classes, objects and modules. Of a library it takes only data. Each thing that it meets gives a
trait: a label that says where it is, and a digest.
"""

import dataclasses
import enum
import functools
import numbers
import os
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

import numpy as np

from qcore._run.code import code_digests, names_read
from qcore._run.fingerprint import fingerprint

#: For each label the digest of a value, or the digests of a function's code.
Traits: TypeAlias = dict[str, str | dict[str, str]]
_Parts: TypeAlias = Iterator[tuple[str, object]]

_DEPENDENCIES = frozenset(["qcore", "numpy", "scipy", "pandas", *sys.stdlib_module_names])
_INSTALLED = tuple(
    os.path.join(folder, "")
    for folder in (
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
        *site.getsitepackages(),
    )
)
_PLAIN = (type(None), str, bytes, numbers.Real, np.bool_)
_CALLED = ("__call__", "__init__", "__post_init__", "__getitem__")
_LISTED = 32  # chosen: the values in a longer container share one trait
_DEEPEST = 40  # chosen: far within Python's limit on recursion


def traits_of(root: object, label: str) -> Traits:
    """The traits of `root`, whose own package counts as the user's even if it is installed."""
    return _Walk(_package(root)).visit(root, label, (), 0)


def _package(value: object) -> str:
    return str(getattr(value, "__module__", None) or type(value).__module__).split(".")[0]


class _Walk:
    def __init__(self, home: str) -> None:
        self._home = home
        self._seen: dict[int, object] = {}  # holds each object, so that its id stays its own

    def visit(self, value: Any, label: str, names: Sequence[str], depth: int) -> Traits:
        """`names` are the attributes that the nearest function may read from a module."""
        if isinstance(value, _PLAIN):
            return {label: fingerprint(value)}
        try:
            traits: Traits = {label: fingerprint(self._summary(value))}
            if depth > _DEEPEST or (id(value) in self._seen and not isinstance(value, ModuleType)):
                return traits
            self._seen[id(value)] = value
            if isinstance(value, FunctionType) and self._is_users(value):
                traits[f"{label}()"] = code_digests(value)
                names = names_read(value.__code__)[1]
            parts = list(self._parts(value, names))
        except Exception:  # any object may be here, and one that can't be inspected says nothing
            return {}
        inner: Traits = {}
        for suffix, part in parts:
            # Modules import each other, so none is followed from another but its own package.
            if not (isinstance(value, ModuleType) and _is_other_module(part, value)):
                inner.update(self.visit(part, label + suffix, names, depth + 1))
        if len(parts) > _LISTED and isinstance(value, Mapping | Sequence | np.ndarray):
            values = [inner.pop(key) for key in list(inner) if isinstance(inner[key], str)]
            inner[f"{label}[...]"] = fingerprint(values)
        return traits | inner

    def _is_users(self, value: object) -> bool:
        """For a function, class or module."""
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__
        package, module = str(name).split(".")[0], sys.modules.get(name)
        installed = str(getattr(module, "__file__", None)).startswith(_INSTALLED)
        if package in _DEPENDENCIES:  # a user's own file may bear the name of a standard module
            return package in sys.stdlib_module_names and not installed and _has_file(module)
        return package == self._home or not installed

    def _summary(self, value: Any) -> object:
        """What stands for the value itself, apart from its parts."""
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value if value.dtype.kind in "biuf" else [value.shape, value.tobytes()]
        if isinstance(value, np.random.Generator):
            return value.bit_generator.state
        if isinstance(value, set | frozenset):
            return sorted(fingerprint(self._summary(item)) for item in value)
        if isinstance(value, Mapping):
            return [self._summary(key) for key in value]
        if isinstance(value, list | tuple | deque | np.ndarray):
            return _items(value) if _all_plain(value) else len(value)
        if isinstance(value, ModuleType | type | FunctionType | np.ufunc) or _is_builtin(value):
            return value.__name__
        if self._is_known(value):
            return value
        if isinstance(value, enum.Enum) or (_compares(value) and not _attributes(value)):
            return repr(value) if " at 0x" not in repr(value) else type(value).__name__
        return type(value).__name__

    def _is_known(self, value: object) -> bool:
        """Whether `fingerprint` knows what defines it."""
        if _package(type(value)) == "qcore":
            return hasattr(value, "_fields") or hasattr(value, "_identity")
        sparse_or_law = _package(type(value)) == "scipy" and {"tocoo", "kwds"} & set(dir(value))
        return bool(sparse_or_law) or isinstance(value, _PLAIN)

    def _parts(self, value: Any, names: Sequence[str]) -> _Parts:
        if isinstance(value, FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, MethodType):
            yield from [("", value.__func__), (".self", value.__self__)]
        elif isinstance(value, functools.partial):
            yield from [("", value.func), (".args", value.args), (".keywords", value.keywords)]
        elif isinstance(value, property | functools.cached_property):
            yield "", value.fget if isinstance(value, property) else value.func
        elif isinstance(value, ModuleType):
            if self._is_users(value):
                yield from (
                    (f".{name}", vars(value)[name]) for name in names if name in vars(value)
                )
        elif isinstance(value, type):
            yield from self._class_parts(value)
        elif isinstance(value, Mapping):
            if value is not os.environ:
                yield from ((f"[{self._summary(key)!r:.60}]", value[key]) for key in list(value))
        elif isinstance(value, list | tuple | deque) or _holds_objects(value):
            if not _all_plain(value):
                yield from ((f"[{index}]", item) for index, item in enumerate(_items(value)))
        elif not isinstance(value, enum.Enum | np.ndarray):
            yield from self._object_parts(value)

    def _function_parts(self, function: FunctionType) -> _Parts:
        """A library's function may still close over the user's, as a decorator's does."""
        if _package(function) == "qcore":
            return
        code, own = function.__code__, self._is_users(function)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                if own or callable(cell.cell_contents):
                    yield f" > {name}", cell.cell_contents
            except ValueError:  # not yet assigned
                continue
        if own:
            positional = reversed(code.co_varnames[: code.co_argcount])
            defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
            scope = function.__globals__
            read = {name: scope[name] for name in names_read(code)[0] if name in scope}
            given = defaults | (function.__kwdefaults__ or {}) | read | vars(function)
            yield from ((f" > {name}", given[name]) for name in given if name[:2] != "__")

    def _class_parts(self, kind: type) -> _Parts:
        generated = ("__init__",) if dataclasses.is_dataclass(kind) else ()
        for base in filter(self._is_users, reversed(kind.__mro__)):
            for name, member in vars(base).items():
                if name not in generated and (name in _CALLED or name[:2] != "__"):
                    yield f".{base.__name__}.{name}", member

    def _object_parts(self, value: Any) -> _Parts:
        package, attributes = _package(type(value)), _attributes(value)
        if callable(wrapped := getattr(value, "__wrapped__", getattr(value, "pyfunc", None))):
            yield "", wrapped  # a cache, a static method, a compiled or vectorised function
        elif hasattr(value, "to_numpy"):
            yield ".values", np.asarray(value.to_numpy())
            yield from ((f".axes[{k}]", list(a)) for k, a in enumerate(getattr(value, "axes", ())))
        elif self._is_known(value):
            named: list[object] = []
            fingerprint(value, named)
            yield from ((f".function{index}", part) for index, part in enumerate(named))
        elif self._is_users(type(value)) or _compares(value):
            yield ".class", type(value)
            yield from ((f".{name}", item) for name, item in attributes.items())
        else:
            # A logger, a lock or a client differs in every process; a fitted model holds arrays.
            data = (np.ndarray, numbers.Real, dict) if package == "scipy" else (np.ndarray,)
            for name, item in attributes.items():
                if isinstance(item, data) or _package(type(item)) == "scipy":
                    yield f".{name}", item


def _attributes(value: object) -> dict[str, Any]:
    slots: Iterable[str] = (n for kind in type(value).__mro__ for n in _slots(kind))
    own = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    return {} if isinstance(value, os.PathLike) else own | getattr(value, "__dict__", {})


def _slots(kind: type) -> list[str]:
    return [name for name in vars(kind).get("__slots__", ()) if name[:2] != "__"]


def _compares(value: object) -> bool:
    """Whether it is a value, such as a path or a date, and not a resource."""
    return type(value).__eq__ is not object.__eq__


def _items(sequence: Any) -> list[object]:
    return list(sequence.flat if isinstance(sequence, np.ndarray) else sequence)


def _all_plain(sequence: Any) -> bool:
    return all(isinstance(item, _PLAIN) for item in _items(sequence))


def _holds_objects(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_builtin(value: object) -> bool:
    return isinstance(value, type(len))


def _has_file(module: object) -> bool:
    return getattr(module, "__file__", None) is not None


def _is_other_module(part: object, module: ModuleType) -> bool:
    return isinstance(part, ModuleType) and not part.__name__.startswith(f"{module.__name__}.")
