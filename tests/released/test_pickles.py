"""What a release pickled still opens, whole, and what is pickled today names nothing private."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest

import qcore
from tests.released.objects import OBJECTS, use, view

pytestmark = pytest.mark.filterwarnings("ignore:.*slow Python callback", "ignore:.*rows drift")

PINNED = [
    pytest.param(path.stem, name, entry, id=f"{path.parent.name}-{path.stem}-{name}")
    for path in sorted(Path(__file__).parent.glob("*/*.pickle"))
    for name, entry in pickle.loads(path.read_bytes()).items()
]


def assert_holds(new, old, where=""):
    """Everything in `old` is in `new`, which may have gained fields."""
    if isinstance(old, dict):
        for key, item in old.items():
            assert_holds(new[key], item, f"{where}.{key}")
    elif isinstance(old, list) and any(isinstance(item, dict) for item in old):
        for ours, theirs in zip(new, old, strict=True):
            assert_holds(ours, theirs, where)
    else:
        np.testing.assert_equal(new, old, err_msg=where)


def private_names(data):
    found = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            if module.split(".")[0] == "qcore" and "._" in f"{module}.{name}":
                found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Watcher(io.BytesIO(data)).load()
    return found


@pytest.mark.parametrize(("family", "name", "entry"), PINNED)
def test_a_released_pickle_opens_whole_and_works(family, name, entry):
    old, new = pickle.loads(entry["pickle"]), OBJECTS[family][name]()
    assert type(old) is type(new)
    assert_holds(view(old), entry["view"])
    assert repr(old)
    if entry["keys"]:
        assert set(old.to_dict()) >= set(entry["keys"]) <= set(new.to_dict())
    if entry["fingerprint"]:
        assert old == new
        if name != "Constraint":  # which no file holds alone: it goes by its functions' addresses
            assert old._digest() == entry["fingerprint"]
    np.testing.assert_equal(use(old), use(new))


@pytest.mark.parametrize(("family", "name", "entry"), PINNED)
def test_a_new_pickle_holds_public_names_and_nothing_derived(family, name, entry):
    for value in OBJECTS[family][name](), pickle.loads(entry["pickle"]):
        data = pickle.dumps(value)
        assert not private_names(data)
        twin = pickle.loads(data)
        np.testing.assert_equal(view(twin), view(value))
        np.testing.assert_equal(use(twin), use(value))
        if entry["fingerprint"]:
            assert twin == value
            assert len(pickle.dumps(value)) == len(data), "using it has changed its pickle"


class Cube(qcore.Box):
    def __init__(self, size):
        super().__init__([0] * size, 1)
        object.__setattr__(self, "corners", 2**size)


def test_a_users_subclass_keeps_what_it_added():
    data = pickle.dumps(Cube(3))
    twin = pickle.loads(data)
    assert (type(twin), twin.corners, twin.project([-1, 0.5, 2]).tolist()) == (Cube, 8, [0, 0.5, 1])
    assert not private_names(data)
