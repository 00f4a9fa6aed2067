"""The options and messages of `read_trace`, and real traces."""

import pytest

import qcore
from qcore import InputError
from tests.traces.forms import COUNT_ROWS, changed, read


@pytest.mark.filterwarnings("ignore:.*8 missing intervals")
@pytest.mark.parametrize(
    ("name", "options", "slots", "total", "largest"),
    [
        ("AzureLLMInferenceTrace_code.csv", {"slot": "1s"}, 3436, 8819, 67),
        ("mooncake_conversation_first30min.jsonl", {"slot": "10s", "unit": "ms"}, 180, 5719, 53),
        ("apache_access_scrubbed.log", {"slot": "1h"}, 84, 10_000, 136),
        ("elb_request_count_8c0756.csv", {}, 4040, 249_327, 656),
        (
            "nginxplus_status_counters.jsonl",
            {"slot": "1min", "value": "requests.total", "cumulative": True},
            43,
            28_384,
            None,
        ),
    ],
)
def test_real_traces(shared_data, name, options, slots, total, largest):
    trace = qcore.read_trace(shared_data / "traces" / name, **options)
    assert (len(trace), trace.values.sum()) == (slots, total)
    assert largest in (None, trace.values.max())


def test_messages_hold_no_control_characters():
    with pytest.raises(InputError) as caught:
        read(changed(9, 0, "\x1b[2J\nboo" + "o" * 5000))
    assert str(caught.value).isprintable()
    assert len(str(caught.value)) < 200


@pytest.mark.parametrize(
    "options",
    [
        {"slot": 0},
        {"slot": "fast"},
        {"slot": float("nan")},
        {"slot": [1]},
        {"kind": "rows"},
        {"unit": "weeks"},
        {"gaps": None},
        {"dayfirst": "yes"},
        {"decimal": ";"},
        {"time": 1.5},
        {"time": "absent"},
        {"value": "absent"},
        {"cumulative": True, "kind": "events"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        read(COUNT_ROWS, **options)
