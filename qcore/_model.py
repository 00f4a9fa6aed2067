"""The base of every description: laws, sets, models and policies."""

from typing import Any, ClassVar

import numpy as np


class Model:
    """Immutable and picklable.

    `_fields` names the attributes that define the object. They appear in its repr, and they alone
    make its fingerprint and decide equality. `__init__` fills attributes with `_set`;
    `functools.cached_property` works for what is derived from them.
    """

    _fields: ClassVar[tuple[str, ...]] = ()

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} can't be changed: build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self._set(**attributes)

    def _digest(self) -> str:
        from qcore._fingerprint import fingerprint

        return fingerprint(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(other) is not type(self):
            return NotImplemented
        return self is other or self._digest() == other._digest()

    def __hash__(self) -> int:
        return hash(self._digest())

    def __repr__(self) -> str:
        parts = (f"{name.lstrip('_')}={brief(getattr(self, name))}" for name in self._fields)
        return f"{type(self).__name__}({', '.join(parts)})"


def brief(value: object) -> str:
    """A value on one short line."""
    if isinstance(value, np.ndarray):
        if value.ndim > 1 and value.size > 24:
            return f"<{' × '.join(map(str, value.shape))} array>"
        return brief(value[()] if value.ndim == 0 else _ends(value))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(brief, _ends(value)))}]"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if value is ...:
        return "..."
    return str(value) if isinstance(value, np.generic) else repr(value)


def _ends(values: Any) -> list[Any]:
    return list(values) if len(values) <= 10 else [*values[:3], ..., *values[-3:]]
