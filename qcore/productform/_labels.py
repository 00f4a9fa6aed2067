"""The user's names for classes, nodes and stations."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from qcore import _checks as check

Names: TypeAlias = tuple[Any, ...] | None


def names_in(*arguments: object, axis: str = "index") -> Names:
    """The keys of the first dict or the labels of the first pandas object, unless 0, 1, 2..."""
    for values in arguments:
        if names := _labels(values, axis):
            return None if names == tuple(range(len(names))) else names
    return None


def _labels(values: object, axis: str = "index") -> Names:
    if isinstance(values, Mapping):
        return tuple(values) if axis == "index" else None
    labels = getattr(values, axis, None) if hasattr(values, "to_numpy") else None
    return tuple(labels.tolist()) if labels is not None and labels.is_unique else None


def laid_out_as(first: Any, values: Any) -> Any:
    """A Series or DataFrame in the order of `first`, along each axis that has the same labels.

    Axes pair up from the last, as in broadcasting. Anything else goes by position.
    """
    theirs, ours = getattr(first, "axes", []), getattr(values, "axes", [])
    for wanted, axis in zip(theirs[::-1], reversed(range(len(ours))), strict=False):
        if wanted.is_unique and ours[axis].is_unique and set(wanted) == set(ours[axis]):
            values = values.reindex(wanted, axis=axis)
    return values


def aligned(values: Any, names: Names, name: str, default: object = None) -> Any:
    """The values of a dict in the order of `names`, and those of a Series with the same labels.

    Anything else goes by position. With a `default`, names may be left out.
    """
    given = _labels(values)
    if given is None or getattr(values, "ndim", 1) != 1:
        return values
    wanted = tuple(range(len(given))) if names is None else names
    if not isinstance(values, Mapping):
        fits = set(given) == set(wanted) or (default is not None and set(given) < set(wanted))
        if names is None or not fits:
            return values
    known, found = set(wanted), dict(values.items())
    if unknown := [key for key in given if key not in known]:
        raise ValueError(f"{name} names {unknown[0]!r}, which is none of {check.show(wanted)}")
    if default is None and (missing := [key for key in wanted if key not in found]):
        raise ValueError(f"{name} lacks {missing[0]!r}")
    return [found.get(key, default) for key in wanted]
