"""The options and messages of `read_trace`, and real traces."""

import json
import re
import shlex
import warnings

import pytest

import qcore
from qcore import InputError
from qcore.cli import main
from tests.traces.forms import COUNT_ROWS, changed, read
from tests.traces.logs import LOGS, REQUESTS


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
        {"where": "status=200"},
        {"where": {"absent": 1}},
        {"where": {"time": []}},
        {"sheet": 1.5},
        {"rate": "yes"},
        {"format": "xml"},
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


def test_the_awkward_files(shared_data):
    folder = shared_data / "awkward"
    for case in json.loads((folder / "cases.json").read_text()):
        words, right = shlex.split(case["options"]), case["right"]
        options = {flag[2:]: word for flag, word in zip(words[::2], words[1::2], strict=True)}
        if isinstance(right, str):
            with pytest.warns(UserWarning, match="'web-1' .* rate|rounded to 10,000 s"):
                qcore.read_trace(folder / case["file"], **options)
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(passed over|only sheet)")
            try:
                trace = qcore.read_trace(folder / case["file"], **options)
            except InputError as error:
                assert "otherwise" in right, error
                gaps = re.search(r"--gaps (\w+)", str(error))[1]
                trace = qcore.read_trace(folder / case["file"], **options, gaps=gaps)
        found = trace.to_dict() | {"values": trace.values.tolist()}
        right.pop("otherwise", None)
        assert {key: found[key] for key in right} == right, case["file"]


def test_the_flags_of_the_command(tmp_path, capsys):
    for at, request in enumerate(REQUESTS):
        (tmp_path / f"{at}.log").write_text(LOGS["HAProxy"].text([request]))
    files = [str(tmp_path / "0.log"), str(tmp_path / "[1-3].log")]
    flags = ["--where", "status=404", "--where", "status=500", "--where", "method=GET"]
    assert main(["trace", *files, *flags, "--format", "HAProxy", "--value", "duration"]) == 0
    assert re.search(r"(?s)\(HAProxy log\).*4 files.*total +0.25\n", capsys.readouterr().out)
    assert main(["trace", *files, "--where", "404"]) == 2
    assert "'404' is not of the form status=200" in capsys.readouterr().err
