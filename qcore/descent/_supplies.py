"""The nodes' supply laws, gathered by family so that thousands of them draw as one array."""

from collections import defaultdict
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._display import brief
from qcore._model import Model
from qcore._stats.laws import Constant, Empirical, Exponential, Poisson, as_law, is_law
from qcore._types import Floats, Ints

LARGEST = 1e100


class Supplies(Model):
    """`groups` lists (family, nodes, parameters); a node in none has its mean as its supply."""

    _fields = ("mean", "_described")
    mean: Floats
    groups: list[tuple[Any, Ints, Any]]

    def __init__(self, supply: Any, size: int) -> None:
        mean, groups = np.zeros(size), []
        if hasattr(supply, "dist") and hasattr(supply, "kwds"):  # one law, perhaps with arrays
            if width(supply) not in (0, size):
                raise ValueError(f"supply must have {size} entries, not {width(supply)}")
            groups.append((supply.dist, np.arange(size), (supply.args, supply.kwds)))
        elif not is_law(supply) and np.asarray(_entries(supply, size)).dtype.kind in "iuf":
            mean = check.array(supply, "supply", size=size, low=-LARGEST, high=LARGEST).copy()
        else:
            groups = _gather([supply] * size if is_law(supply) else list(supply), mean)
        for family, nodes, parameters in groups:
            if not isinstance(family, str):
                with np.errstate(all="ignore"):
                    mean[nodes] = family.mean(*parameters[0], **parameters[1])
        odd = np.flatnonzero(~(np.abs(mean) <= LARGEST))
        if len(odd):
            raise ValueError(f"supply[{odd[0]}] must have valid parameters and a finite mean")
        self._set(mean=check.frozen(mean), groups=groups)

    @property
    def _described(self) -> list[Any]:
        return [
            (family if isinstance(family, str) else family(*given[0], **given[1]), nodes, given)
            for family, nodes, given in self.groups
        ]

    def draw(self, rng: np.random.Generator, rows: int) -> Floats:
        """One sample a row."""
        if len(self.groups) == 1 and len(self.groups[0][1]) == len(self.mean):
            return _draw(self.groups[0][0], self.groups[0][2], rng, (rows, len(self.mean)))
        out = np.tile(self.mean, (rows, 1))
        for family, nodes, given in self.groups:
            out[:, nodes] = _draw(family, given, rng, (rows, len(nodes)))
        return out

    def __repr__(self) -> str:
        return f"<laws with means {brief(self.mean)}>" if self.groups else brief(self.mean)


def _draw(family: Any, given: Any, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    if family == "poisson":
        return np.asarray(rng.poisson(given, shape), np.float64)
    if family == "empirical":
        values, begins, ends = given
        return np.asarray(values[rng.integers(begins, ends, shape)])
    if family == "exponential":
        drawn: Floats = rng.standard_exponential(shape) * given
    elif type(family).__name__ == "norm_gen":  # in place, which halves the time
        named = {
            "loc": 0,
            "scale": 1,
            **dict(zip(("loc", "scale"), given[0], strict=False)),
            **given[1],
        }
        drawn = rng.standard_normal(shape)
        drawn *= np.asarray(named["scale"])
        drawn += np.asarray(named["loc"])
    else:
        drawn = family.rvs(*given[0], **given[1], size=shape, random_state=rng)
    if not -1e3 * LARGEST <= drawn.min() <= drawn.max() <= 1e3 * LARGEST:
        raise ValueError("supply gave a draw that is not finite, or far too large")
    return np.ascontiguousarray(drawn, np.float64)


def width(supply: Any) -> int:
    """The length of a frozen SciPy law's array parameters, or 0 if it has none."""
    if not (hasattr(supply, "dist") and hasattr(supply, "kwds")):
        return 0
    try:
        shape = np.broadcast_shapes(*map(np.shape, [*supply.args, *supply.kwds.values()]))
        (length,) = shape or (0,)
    except ValueError:
        raise ValueError("supply's parameters must be numbers or have one entry a node") from None
    return int(length)


def _entries(supply: Any, size: int) -> Any:
    """The list itself if it may be plain numbers, else None."""
    if isinstance(supply, str | bytes | set) or not hasattr(supply, "__len__"):
        raise TypeError(
            f"supply must give a number or a law for each node, not {check.show(supply)}"
        )
    if len(supply) != size:
        raise ValueError(f"supply must have {size} entries, one a node, not {len(supply)}")
    plain = isinstance(supply, np.ndarray) or set(map(type, supply)) <= {int, float, np.float64}
    return supply if plain else None


def _gather(laws: list[Any], mean: Floats) -> list[tuple[Any, Ints, Any]]:
    """Group the laws, and fill in the means of all but SciPy's, which are found a group at once."""
    members: defaultdict[Any, list[int]] = defaultdict(list)
    for i, law in enumerate(laws):
        if hasattr(law, "rvs") and not hasattr(law, "dist"):
            as_law(law, f"supply[{i}]")  # passes only if it needs no parameters
            law = laws[i] = law()
        if hasattr(law, "dist") and hasattr(law, "kwds"):
            if not all(map(is_law, [*law.args, *law.kwds.values()])):
                raise ValueError(f"supply[{i}] must be one law, but its parameters are arrays")
            members[_family(law.dist), len(law.args), tuple(sorted(law.kwds))].append(i)
        else:
            law = laws[i] = as_law(law, f"supply[{i}]")
            mean[i] = law.mean
            if not isinstance(law, Constant):
                members[type(law)].append(i)
    groups: list[tuple[Any, Ints, Any]] = []
    for key, indices in members.items():
        nodes, same = np.array(indices), [laws[i] for i in indices]
        if key in (Poisson, Exponential):
            groups.append((key.__name__.lower(), nodes, mean[nodes]))
        elif key is Empirical:
            lengths = np.array([len(law.values) for law in same])
            values, ends = np.concatenate([law.values for law in same]), np.cumsum(lengths)
            groups.append(("empirical", nodes, (values, ends - lengths, ends)))
        else:
            args = [np.array(column) for column in zip(*(law.args for law in same), strict=True)]
            kwds = {name: np.array([law.kwds[name] for law in same]) for name in key[2]}
            groups.append((same[0].dist, nodes, (args, kwds)))
    return groups


def _family(dist: Any) -> object:
    """SciPy's named laws differ only by parameters. Any other may hold data, so it stands alone."""
    from scipy import stats

    return type(dist) if type(getattr(stats, str(dist.name), None)) is type(dist) else id(dist)
