"""Forms in combination, and damage. Set QCORE_FUZZ to a number of cases for a longer search."""

import os
import random
import warnings

import numpy as np
import pytest

from qcore import InputError
from tests.traces import forms
from tests.traces.logs import LOGS, WRAPPERS

CASES = int(os.environ.get("QCORE_FUZZ", "100"))
SCRAPS = [*'\n\n\r,,;\t"" .-:/#[]{}\\09eTZ\0\x1b\x1f\x85é٣²', "1e999", "9" * 25, "Total", "null"]
OPTIONS = {
    "slot": ["1ms", 10, "1d"],
    "kind": ["events", "counts"],
    "time": ["time", "timestamp", "column1", ("time", "requests")],
    "value": ["requests", "bytes", "column2", "duration"],
    "unit": ["ns", "s", "d", "hhmmss"],
    "dayfirst": [True, False],
    "decimal": [".", ","],
    "cumulative": [True],
    "gaps": ["skip", "zero"],
    "rate": [True, False],
    "where": [{"status": 200}, {"place": "x"}],
    "format": ["csv", "text", "json", "nginx", "haproxy", "w3c", "k6", "swf"],
}
OTHER_FORMATS = [
    '{"time": 1, "a": {"requests": 2}}\n{"time": 2, "a": {"requests": 3.5}}\n' * 2,
    '::1 - - [17/May/2015:10:05:03 +0000] "GET / HTTP/1.1" 200 35\n' * 3,
    "date,time,requests\n2024-01-20,10:00,3\n2024-01-20,10:05,4\n2024-01-20,10:10,1\n",
    "# time requests\n0 3\n1 4\n2 1\n",
    "3\n0\n5\n",
    "f,1,2,3\na,4,5,6\n",
    "time,web\n0,1.2 K req/s\n60,null\n120,9 req/s\n",
    "date,when,n\n2024-01-20,10:00-10:30,3\n2024-01-20,10:30-11:00,4\n",
    "Jan  6 09:00:00 host up took=1ms\n  at x\nJan  6 09:00:02 host up took=2ms\n",
    '[{"time": 1, "requests": 2},\n {"time": 2, "requests": 3}]',
    '{"data":{"resultType":"matrix","result":[{"metric":{},"values":[[0,"1"],[60,"2"]]}]}}',
    '{"MetricDataResults":[{"Label":"a","Timestamps":[0,60],"Values":[1,2]}]}',
    '{"Datapoints":[{"Timestamp":0,"Sum":1},{"Timestamp":60,"Sum":2}]}',
    *(log.text() for log in LOGS.values()),
    *("\n".join(map(wrap, LOGS["nginx"].text().splitlines())) for wrap in WRAPPERS.values()),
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
    text = saved(rng)[0] if rng.random() < 0.4 else rng.choice(OTHER_FORMATS)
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
    if options.get("cumulative") or options.get("rate"):
        options.pop("kind", None)
    if options.get("cumulative"):
        options.pop("rate", None)
    return bytes(data), options


def test_damage_gives_a_sound_trace_or_one_clear_line(monkeypatch):
    monkeypatch.setattr("qcore.traces._meaning.slots.MAX_SLOTS", 10**6)
    for seed in range(3 * CASES):
        data, options = damaged(random.Random(seed))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "file object: ", UserWarning)
            try:
                if seed % 3 or "slot" in options:
                    values = forms.read(data, **options).values
                else:
                    log = forms.requests(data, **options)
                    values = np.append(np.diff(log.times), 0 if log.work is None else log.work)
            except InputError as error:
                assert str(error).isprintable(), seed
                continue
            except Exception as error:
                pytest.fail(f"seed {seed}: {error!r} for {data!r} with {options}")
        assert values.size and np.isfinite(values).all() and values.min() >= 0, seed
