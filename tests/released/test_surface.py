"""A program written against a release can still call everything as it did."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def test_each_name_keeps_its_arguments(release):
    today = surface.names()
    for name, old in json.loads((release / "names.json").read_text()).items():
        assert name in today
        if old is not None:
            new = today[name]
            by_position = [argument for argument in old if "POSITIONAL" in argument[1]]
            assert new[: len(by_position)] == by_position, name
            assert all(argument in new for argument in old), name
            assert all(argument[2] is not None for argument in new if argument not in old), name


def test_each_command_keeps_its_flags(release):
    for command, old in json.loads((release / "flags.json").read_text()).items():
        assert set(old) <= set(surface.flags(command)), command
