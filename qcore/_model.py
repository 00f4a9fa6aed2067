"""The base of every description: laws, sets, models and policies."""

from typing import Any, ClassVar

from qcore._display import brief
from qcore._run.fingerprint import fingerprint


class Model:
    """Immutable and picklable.

    `_fields` names the attributes that define the object. They appear in its repr, and they alone
    make its fingerprint and decide equality. `__init__` fills attributes with `_set`;
    `functools.cached_property` works for what is derived from them.

    A pickle holds the class's public name (set `__module__`) and the attributes in `_fields` and
    `_labels`, each in the form that `stored` gives. Loading passes them to `_rebuild`, so whatever
    is derived is derived again. A field that an older pickle lacks takes its default.
    """

    _fields: ClassVar[tuple[str, ...]] = ()
    # Attributes that a pickle keeps although they decide no answer, such as the user's names.
    _labels: ClassVar[tuple[str, ...]] = ()

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} can't be changed: build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: stored(getattr(self, name)) for name in (*self._fields, *self._labels)}
        if _library_class(self) is type(self):
            return state
        twin = object.__new__(type(self))
        twin._rebuild(**state)
        return {name: item for name, item in vars(self).items() if _is_added(twin, name)} | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        kept = (*self._fields, *self._labels)
        self._rebuild(**{name: stored(state[name]) for name in kept if name in state})
        if _library_class(self) is not type(self):
            self._set(**{name: item for name, item in state.items() if _is_added(self, name)})

    def _rebuild(self, **fields: Any) -> None:
        """Become the object that a pickle describes. By default its fields are the arguments."""
        _library_class(self).__init__(self, **fields)

    def _identity(self) -> object:
        return [getattr(self, name) for name in self._fields]

    def _digest(self) -> str:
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


def stored(value: Any) -> Any:
    """A field as a pickle holds it. A private object's `_stored()` gives what a user would pass."""
    if type(value) in (tuple, list):
        return type(value)(map(stored, value))
    return stored(value._stored()) if hasattr(value, "_stored") else value


def _library_class(model: Model) -> type[Model]:
    """The model's class, or for a user's subclass the nearest that is qcore's."""
    return next(kind for kind in type(model).__mro__ if kind.__module__.split(".")[0] == "qcore")


def _is_added(rebuilt: Model, name: str) -> bool:
    """Whether an attribute is none of qcore's, and so was set by a user's subclass."""
    return name not in vars(rebuilt) and not hasattr(_library_class(rebuilt), name)
