"""Encodings, compression and blocks."""

import bz2
import gzip
import lzma
from datetime import datetime, timedelta

import numpy as np
import pytest

import qcore
from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNT_ROWS, check_both, read, values


@pytest.mark.parametrize("name", forms.BYTES)
def test_encodings(name):
    check_both(lambda rows: forms.BYTES[name](forms.text(rows)))


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_other_compression(pack):
    check_both(lambda rows: pack(forms.text(rows).encode()))


def test_blocks_may_end_anywhere(monkeypatch):
    """The earliest time comes last, a quoted cell spans lines, and the 13th settles the order."""
    times = [datetime(2024, 3, 13) - timedelta(hours=hour) for hour in range(1, 200)]
    times.insert(150, datetime(2024, 3, 13))
    rows = [[f"{time:%d/%m/%Y %H:%M}", "two\nlines", time.hour] for time in times]
    for size in (400, 1111):
        monkeypatch.setattr("qcore.traces._sources.text.BLOCK", size)
        assert values([["time", "note", "n"], *rows]) == [time.hour for time in sorted(times)]
        with pytest.raises(qcore.InputError, match="line 402: '-1'"):
            read([["time", "note", "n"], *rows, ["13/03/2024 01:00", "", -1]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n\n", "empty"),
        (gzip.compress(b""), "empty"),
        (b"time,requests\n", "header .* but no rows"),
        (b"time", "header .* but no rows"),
        (np.random.default_rng(1).bytes(5000), "binary"),
        (bytes(5000), "binary"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        (gzip.compress(forms.text(COUNT_ROWS).encode())[:-20], "damaged"),
        (b'[{"time": 1},\n {"time": 2]', "line 2: .* not valid JSON"),
        (b'{"time": 1}\n{"time": 2\n', "line 2: .* not valid JSON"),
        (b'{"time": 1}\n{"other": 2}\n', "line 2: the time .* empty"),
        (b'a - - [17/May/2015:10:05:03 +0000] "GET /" 200 3\nsegfault\n', "line 2: 'segfault'"),
        (b"name,city\nAda,Oslo\nBo,Rome\n", "no column holds times or numbers"),
        (b"a,b\n5,1\n3,2\n", "none of the columns 'a', 'b' seems to hold times"),
        (b'n\n3\n""\n5\n', "line 3: .* empty"),
        (b"1e308\n1e308\n", "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_no_trace(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)
