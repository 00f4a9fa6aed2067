"""The nodes' supply laws, gathered by family so that thousands of them draw as one array."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self, TypeAlias

import numpy as np

from qcore import _checks as check
from qcore._display import brief
from qcore._stats.laws import Constant, Empirical, Exponential, Poisson, as_law, is_law
from qcore._stats.laws.frozen import family_name
from qcore._stats.samplers import FamilySampler, Samplers
from qcore._types import Floats, Ints

LARGEST_SUPPLY = 1e100  # chosen, so that a product of two supplies or prices stays finite
_LARGEST_DRAW = 1e3 * LARGEST_SUPPLY  # chosen, to leave room for a law's tail

# A family, its nodes and their parameters. The family is a key of _SAMPLERS; or one of SciPy's,
# with the parameters (args, kwds); or _OTHER, with one law of another kind as the user gave it.
# Fingerprints and pickles hold groups in this form.
Group: TypeAlias = tuple[Any, Ints, Any]
_OTHER = "other"
_Shape: TypeAlias = tuple[int, int]
_Sampler: TypeAlias = Callable[[Group, np.random.Generator, _Shape], Floats]


class Supplies:
    """A node that is in none of the `groups` has its mean as its supply."""

    def __init__(self, mean: Floats, groups: list[Group]) -> None:
        self.mean: Floats = check.frozen(mean)
        self.groups = groups

    @classmethod
    def read(cls, supply: Any, size: int) -> Self:
        """From the user's `supply`, for `size` nodes."""
        mean = np.zeros(size)
        groups: list[Group] = []
        if _is_frozen(supply):  # one law, perhaps with arrays
            if (length := parameter_length(supply)) not in (0, size):
                raise ValueError(f"supply must have {size} entries, not {length}")
            groups.append((supply.dist, np.arange(size), (supply.args, supply.kwds)))
        elif not is_law(supply) and np.asarray(_entries(supply, size)).dtype.kind in "iuf":
            mean = check.array(
                supply, "supply", size=size, low=-LARGEST_SUPPLY, high=LARGEST_SUPPLY
            ).copy()
        else:
            groups = _gather([supply] * size if is_law(supply) else list(supply), mean)
        for family, nodes, parameters in groups:
            if not isinstance(family, str):
                with np.errstate(all="ignore"):
                    mean[nodes] = family.mean(*parameters[0], **parameters[1])
        odd = np.flatnonzero(~(np.abs(mean) <= LARGEST_SUPPLY))
        if len(odd):
            raise ValueError(f"supply[{odd[0]}] must have valid parameters and a finite mean")
        return cls(mean, groups)

    def _identity(self) -> object:
        return self.mean, [
            (as_law(given, "supply"), nodes)
            if family == _OTHER
            else (
                family if isinstance(family, str) else family(*given[0], **given[1]),
                nodes,
                given,
            )
            for family, nodes, given in self.groups
        ]

    def _stored(self) -> object:
        return {"mean": self.mean, "groups": self.groups}

    @cached_property
    def _samplers(self) -> list[Callable[[np.random.Generator, _Shape], Floats]]:
        return list(map(_sampler, self.groups))

    def draw(self, rng: np.random.Generator, rows: int) -> Floats:
        """One sample per row."""
        if len(self.groups) == 1 and len(self.groups[0][1]) == len(self.mean):
            return _checked(self._samplers[0](rng, (rows, len(self.mean))))
        out = np.tile(self.mean, (rows, 1))
        for (_, nodes, _), sampler in zip(self.groups, self._samplers, strict=True):
            out[:, nodes] = _checked(sampler(rng, (rows, len(nodes))))
        return out

    def __repr__(self) -> str:
        return f"<laws with means {brief(self.mean)}>" if self.groups else brief(self.mean)


def _sampler(group: Group) -> Callable[[np.random.Generator, _Shape], Floats]:
    family, _, given = group
    if not isinstance(family, str):
        return FamilySampler(family, *given).sample
    if family == _OTHER:
        return partial(Samplers([as_law(given, "supply")]).sample, 0)
    return partial(_SAMPLERS[family], group)


def _poisson(group: Group, rng: np.random.Generator, shape: _Shape) -> Floats:
    _, _, means = group
    return np.asarray(rng.poisson(means, shape), np.float64)


def _exponential(group: Group, rng: np.random.Generator, shape: _Shape) -> Floats:
    _, _, means = group
    return np.asarray(rng.standard_exponential(shape) * means)


def _empirical(group: Group, rng: np.random.Generator, shape: _Shape) -> Floats:
    _, _, (values, begins, ends) = group
    return np.asarray(values[rng.integers(begins, ends, shape)])


_SAMPLERS: dict[str, _Sampler] = {
    "poisson": _poisson,
    "exponential": _exponential,
    "empirical": _empirical,
}


def _checked(drawn: Floats) -> Floats:
    if not -_LARGEST_DRAW <= drawn.min() <= drawn.max() <= _LARGEST_DRAW:
        raise ValueError("supply gave a draw that is not finite, or far too large")
    return np.ascontiguousarray(drawn, np.float64)


def _is_frozen(law: Any) -> bool:
    """Whether it is a SciPy law with its parameters."""
    return hasattr(law, "dist") and hasattr(law, "kwds")


def parameter_length(supply: Any) -> int:
    """The length of a frozen SciPy law's array parameters, or 0 if it has none."""
    if not _is_frozen(supply):
        return 0
    try:
        shape = np.broadcast_shapes(*map(np.shape, [*supply.args, *supply.kwds.values()]))
        (length,) = shape or (0,)
    except ValueError:
        raise ValueError("supply's parameters must be numbers or have one entry per node") from None
    return int(length)


def _entries(supply: Any, size: int) -> Any:
    """The list itself if it may be plain numbers, else None."""
    if isinstance(supply, str | bytes | set) or not hasattr(supply, "__len__"):
        raise TypeError(
            f"supply must give a number or a law for each node, not {check.show(supply)}"
        )
    if len(supply) != size:
        raise ValueError(f"supply must have {size} entries, one per node, not {len(supply)}")
    plain = isinstance(supply, np.ndarray) or set(map(type, supply)) <= {int, float, np.float64}
    return supply if plain else None


def _gather(laws: list[Any], mean: Floats) -> list[Group]:
    """Group the laws, and fill in the means of all but SciPy's, which are found a group at once."""
    members: defaultdict[Any, list[int]] = defaultdict(list)
    seen: dict[int, tuple[Any, Any]] = {}
    for i, law in enumerate(laws):
        if hasattr(law, "rvs") and not hasattr(law, "dist"):
            as_law(law, f"supply[{i}]")  # passes only if it needs no parameters
            law = laws[i] = law()
        if _is_frozen(law):
            if not all(map(is_law, [*law.args, *law.kwds.values()])):
                raise ValueError(f"supply[{i}] must be one law, but its parameters are arrays")
            members[_family(law.dist), len(law.args), tuple(sorted(law.kwds))].append(i)
        else:
            if id(law) not in seen:  # SciPy is slow to give moments
                seen[id(law)] = law, as_law(law, f"supply[{i}]")
            law = laws[i] = seen[id(law)][1]
            mean[i] = law.mean
            if isinstance(law, Poisson | Exponential | Empirical):
                members[type(law)].append(i)
            elif not isinstance(law, Constant):
                members[id(law)].append(i)
    groups: list[Group] = []
    for key, indices in members.items():
        nodes, same = np.array(indices), [laws[i] for i in indices]
        if key in (Poisson, Exponential):
            groups.append((key.__name__.lower(), nodes, mean[nodes]))
        elif key is Empirical:
            lengths = np.array([len(law.values) for law in same])
            values, ends = np.concatenate([law.values for law in same]), np.cumsum(lengths)
            groups.append(("empirical", nodes, (values, ends - lengths, ends)))
        elif isinstance(key, int):
            groups.append((_OTHER, nodes, same[0]._stored()))
        else:
            args = [np.array(column) for column in zip(*(law.args for law in same), strict=True)]
            kwds = {name: np.array([law.kwds[name] for law in same]) for name in key[2]}
            groups.append((same[0].dist, nodes, (args, kwds)))
    return groups


def _family(dist: Any) -> object:
    """SciPy's named laws differ only by parameters. Any other may hold data, so it stands alone."""
    return type(dist) if family_name(dist) else id(dist)
