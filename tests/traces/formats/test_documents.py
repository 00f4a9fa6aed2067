"""JSON documents."""

import json

import pytest

from qcore import InputError
from tests.traces.forms import read, values

TIMES = [f"2025-01-06T09:0{minute}:00+00:00" for minute in range(3)]
RECORDS = [{"time": time, "n": {"calls": n}} for time, n in zip(TIMES, [4, 9, 2], strict=True)]


def prometheus(*series):
    result = [
        {"metric": labels, "values": [[1736154000 + 60 * at, str(n)] for at, n in enumerate(ns)]}
        for labels, ns in series
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def metric(label, numbers):
    return {"Id": label.lower(), "Label": label, "Timestamps": TIMES[::-1], "Values": numbers[::-1]}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "document",
    [
        RECORDS,
        {"took": 3, "errors": [], "data": {"rows": RECORDS}},
        {"timestamp": TIMES[0], "items": RECORDS},
        {"time": TIMES, "calls": [4, 9, 2]},
        [[1736154000, 4], [1736154060, 9], [1736154120, 2]],
        {
            "MetricDataResults": [
                metric("TargetResponseTime", [1, 1, 1]),
                metric("RequestCount", [4, 9, 2]),
            ]
        },
        {
            "Label": "RequestCount",
            "Datapoints": [
                {"Timestamp": TIMES[at], "Sum": [4, 9, 2][at], "Average": 1, "Unit": "Count"}
                for at in (1, 2, 0)
            ],
        },
    ],
)
def test_documents(document, indent):
    trace = read(json.dumps(document, indent=indent))
    assert (trace.values.tolist(), trace.slot) == ([4, 9, 2], 60)


def test_other_shapes():
    assert values("[4, 9, 2]") == [4, 9, 2]
    assert values("\n".join(json.dumps(record, indent=1) for record in RECORDS)) == [4, 9, 2]
    assert values(json.dumps({"time": 5, "ids": [1, 2]})) == [1]


def test_series_of_prometheus_add_up():
    content = prometheus(({"code": "200"}, [3, 9, 0]), ({"code": "500"}, [1, 0, 2]))
    assert values(content) == [4, 9, 2]
    assert values(content, where={"code": 500}, rate=True) == [60, 0, 120]


def test_each_counter_of_prometheus_restarts_by_itself():
    name = {"__name__": "http_requests_total"}
    content = prometheus(
        (name | {"pod": "a"}, [90, 93, 2, 4]), (name | {"pod": "b"}, [5, 6, 13, 13])
    )
    assert values(content) == [4, 9, 2]
    assert values(content, where={"pod": "b"}) == [1, 7, 0]


def nested(depth):
    return '{"a":' * depth + '{"time": 1}' + "}" * depth + "\n"


def test_the_limit_on_depth_is_named():
    assert values(nested(8)) == [1]
    for content in (nested(9), nested(9).replace("{", '{"b": "c",', 1)):
        with pytest.raises(InputError, match="nested more than 8 deep"):
            read(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[]", "no records"),
        (prometheus(), "no records"),
        (prometheus(({}, [1, "x", 2])), "record 2: 'x'"),
        ('{"data": {"resultType": "vector", "result": []}}', "query_range"),
        ('{"MetricDataResults": [{"Timestamps": [1]}]}', "not a whole answer"),
        ("[" * 100_000, "nested too deep"),
    ],
    ids=lambda value: value[:20],
)
def test_documents_that_are_no_trace(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)
