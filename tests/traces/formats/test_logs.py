"""Formats with one record a line."""

import json

import pytest

from tests.traces import forms
from tests.traces.forms import EVENTS, PER_SLOT, values


def test_json_lines_with_nested_keys():
    records = [{"meta": {"ts": forms.epoch(t)}, "req": {"size": 2, "ids": [1]}} for t in EVENTS]
    content = "\n".join(map(json.dumps, records))
    assert values(content, slot=10) == PER_SLOT
    assert values(content, slot=10, value="req.size") == [2 * n for n in PER_SLOT]


@pytest.mark.parametrize("tail", ["", ' "-" "Mozilla/5.0 (X11; Linux) [en]" 0.004'])
def test_access_logs(tail):
    request = r'"GET /a,b?q=\"x\" HTTP/1.1"'
    lines = [f"::1 - bo [{forms.TIMES['apache'](t)}] {request} 200 3{tail}\n" for t in EVENTS]
    lines[0] = lines[0].replace("200 3", "304 -")
    assert values("".join(lines), slot=10) == PER_SLOT
    assert sum(values("".join(lines), value="bytes")) == 3 * (len(EVENTS) - 1)
