"""A digest of a call's arguments that is the same in every process and every release.

Stored files hold these digests, so the encoding below is part of the file format.
"""

import dataclasses
import functools
import hashlib
import numbers
from collections.abc import Iterator, Mapping
from contextvars import ContextVar, copy_context
from typing import Any

import numpy as np

from qcore._released import FINGERPRINTED_AS

_DESCRIBED = ("qcore", "scipy", "pandas")  # packages whose objects `_stand_in` describes in full


#: While true, what the first release knew by another identity answers with that one.
_AS_RELEASED = ContextVar("as_released", default=False)


def released_fingerprint(value: object) -> str:
    """As the first release took it, which could only call some functions that are now traced."""
    context = copy_context()
    context.run(_AS_RELEASED.set, True)
    return context.run(fingerprint, value)


def fingerprint(value: object, named: list[object] | None = None) -> str:
    """Objects may define `_identity()`, which returns what stands for them.

    `named` gains what the digest knows by little more than its name: functions, classes, and
    objects that are not qcore's.
    """
    named = [] if named is None else named
    digest = hashlib.sha256()
    for part in _parts(value, named):
        digest.update(len(part).to_bytes(8, "little"))
        digest.update(part)
    return digest.hexdigest()


def _parts(value: Any, named: list[object]) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if value is None or isinstance(value, bool | np.bool_):
        yield str(value).encode()
    elif isinstance(value, str | bytes):
        yield b"text"
        yield value if isinstance(value, bytes) else value.encode(errors="backslashreplace")
    elif isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
        whole = isinstance(value, numbers.Integral) or float(value).is_integer()
        yield (hex(int(value)) if whole else float(value).hex()).encode()  # type: ignore[call-overload]
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield f"array{value.shape}".encode()
        yield (value.astype("<f8") + 0.0).tobytes()
    elif isinstance(value, list | tuple | range | np.ndarray):
        yield f"list{len(value)}".encode()
        for item in value:
            yield from _parts(item, named)
    elif isinstance(value, Mapping):
        yield b"map"
        keyed = sorted(((fingerprint(k), v) for k, v in value.items()), key=lambda pair: pair[0])
        yield from _parts(sorted((k, fingerprint(v, named)) for k, v in keyed), named)
    elif isinstance(value, set | frozenset):
        yield b"set"
        yield from _parts(sorted(map(fingerprint, value)), named)
    else:
        if isinstance(value, type) or type(value).__module__.split(".")[0] not in _DESCRIBED:
            named.append(value)
        yield from _parts(_stand_in(value), named)


def _name(kind: type) -> str:
    own = kind.__module__.split(".")[0] == "qcore"
    return FINGERPRINTED_AS.get(kind.__name__, kind.__name__) if own else kind.__name__


def _stand_in(value: Any) -> object:
    kind = _name(type(value))
    if isinstance(value, type):
        return "class", _name(value)
    if _AS_RELEASED.get() and getattr(value, "_released_identity", None):
        return value._released_identity
    if hasattr(value, "_identity"):
        return kind, value._identity()
    if dataclasses.is_dataclass(value):
        return kind, [getattr(value, field.name) for field in dataclasses.fields(value)]
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen SciPy law
        data = [getattr(value.dist, name, None) for name in ("xk", "pk", "_hbins", "_hpdf")]
        # Stored digests hold these private names. If SciPy drops one, the law's shape stands in.
        if type(value.dist).__name__ == "rv_histogram" and (data[2] is None or data[3] is None):
            data.append(value.ppf(np.linspace(0, 1, 1001)))
        return "scipy", type(value.dist).__name__, value.args, value.kwds, data
    if hasattr(value, "tocoo"):
        matrix = value.tocsr().sorted_indices()
        return "sparse", matrix.shape, matrix.indptr, matrix.indices, matrix.data
    if hasattr(value, "to_numpy"):
        return np.asarray(value.to_numpy())
    if isinstance(value, functools.partial):
        return "partial", value.func, value.args, value.keywords
    if callable(value):
        return "function", getattr(value, "__qualname__", getattr(value, "__name__", kind))
    if " at 0x" in repr(value):  # an address differs from process to process
        return kind, {k: v for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"}
    return kind, repr(value)
