"""All that files of earlier releases need from today's code. tests/released/ holds such files.

The first release pickled models whole, under the names of private modules and with everything that
they had derived. Such a pickle opens in three steps: a module that is gone is imported as a
stand-in; a name in it gives today's class or else a `Relic`; and `Model.__setstate__` keeps only
the defining fields, with each relic among them replaced by what its `DEFINITIONS` entry gives.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, ClassVar, Self

import numpy as np

# A fingerprint holds the name of a class. Today's name: the one that stored files hold.
FINGERPRINTED_AS: dict[str, str] = {
    "Joined": "_Mixed",
}

# Each private module that old pickles name, and where its names are today. The others are relics.
FORMER_MODULES: dict[str, dict[str, str]] = {
    "qcore._laws": {
        "Constant": "qcore._stats.laws:Constant",
        "SciPyLaw": "qcore._stats.laws:SciPyLaw",
    },
    "qcore._noise": {},
    "qcore._samplers": {},
    "qcore._sets": {},
    # routing
    "qcore.routing._evolve": {"Evolution": "qcore.routing:Evolution"},
    # productform
    "qcore.productform._erlang": {
        name: f"qcore.productform:{name}" for name in ("erlang_b", "erlang_load", "erlang_servers")
    },
    "qcore.productform._links": {},
    "qcore.productform._queues": {},
    "qcore.productform._search": {},
    "qcore.productform._simulate": {"simulate": "qcore.productform:simulate"},
    "qcore.productform._targets": {},
    # compositional, and the tape
    "qcore._tape._function": {},
    "qcore._tape._graph": {},
    "qcore._tape._opaque": {},
    "qcore._tape._operations": {"Op": "qcore._tape.graph.operations:Op"},
    "qcore._tape._tracer": {"take": "qcore.compositional:take"},
    "qcore.compositional._joined": {},
    "qcore.compositional._nested": {
        "low_rank": "qcore.compositional.examples:low_rank",
        "policy_evaluation": "qcore.compositional.examples:policy_evaluation",
        "variational_inequality": "qcore.compositional.examples:variational_inequality",
    },
    "qcore.compositional._queues": {
        "cloud_provisioning": "qcore.compositional.examples:cloud_provisioning",
        "effective_capacity": "qcore.compositional.examples:effective_capacity",
        "ergodic_wireless": "qcore.compositional.examples:ergodic_wireless",
        "outage_wireless": "qcore.compositional.examples:outage_wireless",
        "parallel_mg1": "qcore.compositional.examples:parallel_mg1",
    },
    # descent
    "qcore.descent._settings": {},
    "qcore.descent._supplies": {},
    "qcore.descent._sweeps": {},
    # traces
}


def _source_of(drawn: Any) -> object:
    """A law of several variables was kept as partial(_joint, law); an example's noise likewise."""
    function = drawn._function
    module, _, name = getattr(getattr(function, "func", None), "former", "").partition(":")
    if module.startswith("qcore.compositional."):
        return {"sampler": name.lstrip("_"), "arguments": function.args}
    return function.args[0] if name == "_joint" else function


def _traced_record(old: Any) -> object:
    """A function was kept with its graph whole. This is version 1 of its record."""
    return {
        "version": 1,
        "kind": "traced",
        "name": old.name,
        "inputs": old.inputs,
        "columns": old.columns,
        "graph": {
            "nodes": np.array(old._graph.nodes, np.int32),
            "constants": np.array(list(old._graph.values.values())),
            "tables": np.array(old._graph.tables, float),
        },
        "outputs": np.array(old._outputs, np.int32),
        "kinks": sorted(map(int, old.kinks)),
        "digest": old._digest,
    }


def _opaque_record(old: Any) -> object:
    return {
        "version": 1,
        "kind": "opaque",
        "name": old.name,
        "function": old._function,
        "derivative": old._derivative,
        "derivative_name": old._derivative_name,
        "domain": old._domain,
        "lengths": [part.stop - part.start for part in old._parts],
        "columns": old.columns,
        "size": old.size,
        "typical": old._typical,
    }


def _joined_record(old: Any) -> object:
    parts = [(function._stored(), reads) for function, reads in old._parts]
    return {"version": 1, "kind": "joined", "name": old.name, "inputs": old.inputs, "parts": parts}


def _tuner_arguments(search: Any) -> object:
    names = ("model", "objective", "method", "step", "period", "track")
    return {name: getattr(search, name) for name in names} | {
        "bounds": [search.lower, search.upper]
    }


# What a relic stands for, in the form that `_model.stored` gives to its successor.
DEFINITIONS: dict[str, Callable[[Any], object]] = {
    "qcore._noise:Laws": lambda old: old.laws,
    "qcore._noise:Observed": lambda old: old.rows,
    "qcore._noise:Drawn": _source_of,
    "qcore.productform._search:Search": _tuner_arguments,
    "qcore.descent._settings:Settings": lambda old: {
        name: value for name, value in vars(old).items() if name != "args"
    },
    "qcore.descent._supplies:Supplies": lambda old: {"mean": old.mean, "groups": old.groups},
    "qcore._tape._function:Traced": _traced_record,
    "qcore._tape._opaque:Opaque": _opaque_record,
    "qcore.compositional._joined:_Mixed": _joined_record,
}


def with_routed_work(total: Any, failure: Any, rate: float, known: Any) -> Any:
    """A routing run's totals, with the columns for loads and waits that the first release lacked.

    Their means follow from the others, since routed = throughput + p (backlog + routed). Their
    scatter is taken at its largest: as if all backlogs rose together while all throughputs fell.
    """
    old, n = total["moments"], len(failure)
    if len(old["mean"]) > 1 + 3 * n:
        return total
    certain, new = failure == 1, dict(old)
    for key in ("mean", "mean2", "squares"):
        scatter = key == "squares"
        values = np.sqrt(old[key]) if scatter else old[key]
        backlog, throughput = values[1 : 1 + n], values[1 + n : 1 + 2 * n]
        routed = (throughput + failure * backlog) / np.where(certain, np.inf, 1 - failure)
        rest = routed.sum() if scatter else max(rate - routed.sum(), 0)
        routed[certain] = rest / max(certain.sum(), 1)
        if known is not None:
            routed = 0 * known if scatter else known
        held, done = backlog.sum(), throughput.sum()
        added = np.append(routed, [held, done, held - done if scatter else held + done])
        new[key] = np.append(old[key], added**2 if scatter else added)
    return {**total, "moments": new}


class Relic:
    """An object of a class that is gone: its attributes, and the `args` that it was made from."""

    former: ClassVar[str]
    args: tuple[Any, ...]

    def __new__(cls, *args: Any) -> Self:
        self = super().__new__(cls)
        self.args = args
        return self

    def _stored(self) -> object:
        return DEFINITIONS[self.former](self)


@functools.cache
def _successor(module: str, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if name in FORMER_MODULES[module]:
        home, today = FORMER_MODULES[module][name].split(":")
        return getattr(importlib.import_module(home), today)
    return type(name, (Relic,), {"former": f"{module}:{name}"})


def former_names(module: str, *names: str) -> None:
    """For a module that still exists: answer to `names`, which it has lost."""

    def find(name: str) -> object:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return _successor(module, name)

    vars(sys.modules[module])["__getattr__"] = find


class FormerModules:
    """The last finder on `sys.meta_path`, so it is asked only for modules that do not exist."""

    @classmethod
    def find_spec(cls, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, cls) if name in FORMER_MODULES else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_successor, module.__name__)


sys.meta_path.append(FormerModules)
