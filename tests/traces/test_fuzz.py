"""Forms in combination, and damage. Set QCORE_FUZZ to a number of cases for a longer search."""

import os
import random
import warnings

import numpy as np
import pytest

from qcore import InputError
from tests.traces import forms

CASES = int(os.environ.get("QCORE_FUZZ", "100"))
SCRAPS = [*'\n\n\r,,;\t"" .-:/#[]{}\\09eTZ\0\x1b\x1f\x85é٣²', "1e999", "9" * 25, "Total", "null"]
OPTIONS = {
    "slot": ["1ms", 10, "1d"],
    "kind": ["events", "counts"],
    "time": ["time", "timestamp", "column1", ("time", "requests")],
    "value": ["requests", "bytes", "column2"],
    "unit": ["ns", "s", "d"],
    "dayfirst": [True, False],
    "decimal": [".", ","],
    "cumulative": [True],
    "gaps": ["skip"],
}
OTHER_FORMATS = [
    '{"time": 1, "a": {"requests": 2}}\n{"time": 2, "a": {"requests": 3.5}}\n' * 2,
    '::1 - - [17/May/2015:10:05:03 +0000] "GET / HTTP/1.1" 200 35\n' * 3,
    "date,time,requests\n2024-01-20,10:00,3\n2024-01-20,10:05,4\n2024-01-20,10:10,1\n",
    "# time requests\n0 3\n1 4\n2 1\n",
    "3\n0\n5\n",
]


def saved(rng):
    """The text of a table in a random form, its options, its right values and the form."""
    form = style, layout, dialect = [
        rng.choice(list(kinds)) for kinds in (forms.TIMES, forms.ROWS, forms.TEXTS)
    ]
    size = rng.choice([4, 9, 40])
    if rng.random() < 0.5:
        times, expected = forms.events(rng.random(), size)
        rows, options = forms.event_rows(times, style), {"slot": 10}
    else:
        times, expected = forms.counts(rng.random(), size)
        rows, options = forms.count_rows(times, expected, style), {"cumulative": False}
    return forms.TEXTS[dialect](forms.ROWS[layout](rows)), options, expected, form


def test_forms_in_combination():
    for seed in range(CASES):
        rng = random.Random(seed)
        text, options, expected, (style, layout, dialect) = saved(rng)
        data = forms.BYTES[rng.choice(list(forms.BYTES))](text)
        if style == "relative" and layout in ("foreign header", "no header"):
            options["time"] = "Zeit" if layout == "foreign header" else "column1"
        assert forms.values(data, **options) == expected, (seed, style, layout, dialect)


def damaged(rng):
    text = saved(rng)[0] if rng.random() < 0.7 else rng.choice(OTHER_FORMATS)
    text = text[: rng.choice([20, 80, 300, 5000])]
    if rng.random() < 0.1:  # past the sample, where only the fast paths look
        text += "".join(text.splitlines(keepends=True)[-2:]) * 1000
    for _ in range(rng.choice([0, 1, 2, 10])):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([*SCRAPS, ""]) + text[at + rng.choice([0, 1, 1, 8]) :]
    data = bytearray(forms.BYTES[rng.choice(["utf-8"] * 5 + ["utf-16", "gzip"])](text))
    if data and rng.random() < 0.1:
        data[rng.randrange(len(data))] = rng.randrange(256)
    chosen = rng.sample(list(OPTIONS), rng.choice([0, 0, 1, 2]))
    options = {name: rng.choice(OPTIONS[name]) for name in chosen}
    if options.get("cumulative"):
        options.pop("kind", None)
    return bytes(data), options


def test_damage_gives_a_sound_trace_or_one_clear_line(monkeypatch):
    monkeypatch.setattr("qcore.traces._meaning.slots.MAX_SLOTS", 10**6)
    for seed in range(3 * CASES):
        data, options = damaged(random.Random(seed))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "file object: ", UserWarning)
            try:
                values = forms.read(data, **options).values
            except InputError as error:
                assert str(error).isprintable(), seed
                continue
            except Exception as error:
                pytest.fail(f"seed {seed}: {error!r} for {data!r} with {options}")
        assert values.size and np.isfinite(values).all() and values.min() >= 0, seed
