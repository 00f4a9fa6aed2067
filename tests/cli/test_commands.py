import io
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qcore
from qcore import routing
from qcore.cli import main

COUNTS = [0, 9, 14, 0, 0, 1, 0, 2, 0, 0, 7, 0]
SERVERS = ["--service", "2,4", "--failure", "0.05,0.2"]
QUICK = ["--slots", "2e5", "--seed", "1"]


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("time,requests\n" + "".join(f"{2 * t},{n}\n" for t, n in enumerate(COUNTS)))
    return path


@pytest.fixture
def run(capsys):
    def run(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run


@pytest.fixture
def parsed(run):
    def parsed(*arguments):
        status, out, _ = run(*arguments, "--json")
        assert status == 0
        return json.loads(out, parse_constant=pytest.fail)

    return parsed


def drop_rate(values, weights, service, failure):
    """Exact, by carrying the law of each backlog through the trace until it repeats."""
    total = 0.0
    for weight, rate, chance in zip(weights, service, failure, strict=True):
        backlogs, odds, dropped = np.zeros(1), np.ones(1), []
        for work in np.tile(values, 1 + int(25 / chance / len(values) + 1)):
            backlogs = backlogs + weight * work
            dropped.append(chance * odds @ backlogs)
            backlogs = np.append(np.maximum(backlogs - rate, 0), 0)[-int(25 / chance) :]
            odds = np.append(odds * (1 - chance), chance)[-int(25 / chance) :]
        total += np.mean(dropped[-len(values) :])
    return total


def test_version_help_and_info(run, parsed):
    assert run("--version") == (0, f"qcore {qcore.__version__}\n", "")
    for command in ([], ["--help"], ["route", "--help"], ["trace", "--help"]):
        status, out, _ = run(*command)
        assert status == 0
        assert "examples:" in out
    assert qcore.show_config()["simd"] in run("info")[1]
    assert qcore.show_config().items() <= parsed("info").items()


def test_trace(run, parsed, log):
    status, out, err = run("trace", log)
    assert (status, err) == (0, "")
    assert "12 rows of counts in column 'requests'" in out
    assert "7 empty slots (58.3%); the longest gap is 4 s" in out
    facts = parsed("trace", log, "--slot", "4s")
    assert (facts["slots"], facts["total"], facts["peak"], facts["span"]) == (6, 33, 14, 24)


def test_warnings_go_to_standard_error_and_into_json(run, log):
    log.write_text("time,requests\n0,3\n1,1\n2,4\n5,2\n")
    status, out, err = run("trace", log, "--json")
    assert status == 0
    assert err == f"qcore: warning: {json.loads(out)['warnings'][0]}\n"
    assert "2 missing intervals" in err
    assert run("trace", log, "--gaps", "skip")[2] == ""


def test_route_agrees_with_exact_drop_rates(parsed, log):
    policies = parsed("route", log, *SERVERS, *QUICK)["policies"]
    assert " ".join(policies) == (
        "equal proportional shortest_queue least_backlog best_split water_filling"
    )
    assert policies["equal"]["weights"] == [0.5, 0.5]
    assert policies["proportional"]["weights"] == pytest.approx([1 / 3, 2 / 3])
    assert "weights" not in policies["water_filling"]
    for name in ("equal", "proportional", "best_split"):
        true = drop_rate(COUNTS, policies[name]["weights"], [2, 4], [0.05, 0.2])
        assert abs(policies[name]["drop_rate"] - true) < 4 * policies[name]["stderr"] < 0.05 * true
    least = min(drop_rate(COUNTS, [w, 1 - w], [2, 4], [0.05, 0.2]) for w in np.arange(21) / 20)
    assert true < 1.005 * least


def test_the_printed_settings_give_the_printed_drop_rate(parsed, log):
    found = parsed("route", log, *SERVERS, *QUICK, "--service-law", "poisson")["policies"]
    water = found["water_filling"]
    system = routing.System(qcore.Trace(COUNTS), list(map(qcore.Poisson, [2, 4])), [0.05, 0.2])
    policy = routing.WaterFilling(water["slopes"], water["offsets"])
    again = routing.simulate(system, policy, slots=2e5, rng=2).drop_rate
    assert abs(again.mean - water["drop_rate"]) < 4 * math.hypot(again.stderr, water["stderr"])


def test_the_seed_that_is_shown_repeats_the_run(parsed, log):
    first = parsed("route", log, *SERVERS, "--slots", "1e4", "--workers", "1")
    assert parsed("route", log, *SERVERS, "--slots", "1e4", "--seed", first["seed"]) == first


def test_mtbf(parsed, log):
    found = parsed("route", log, "--service", "2,4,1", "--mtbf", "1m,10,never", *QUICK)
    expected = [1 - math.exp(-2 / 60), 1 - math.exp(-2 / 10), 0]
    assert found["servers"]["failure"] == pytest.approx(expected)


def test_an_overloaded_server_that_never_fails(parsed, log):
    found = parsed("route", log, "--service", "1,4", "--failure", "0,0.2", *QUICK)
    assert found["policies"]["equal"]["backlog"][0] is None
    assert found["policies"][found["recommendation"]["policy"]]["stable"]
    assert any(text.startswith("equal split: ") for text in found["warnings"])


def test_the_table_ends_with_the_recommendation(run, log):
    status, out, err = run("route", log, *SERVERS, *QUICK)
    assert status == 0
    assert "a slot of 2 s distorts the answer" in err
    assert out.count(" ± ") == 7
    assert out.split("\n\n")[-1].startswith("Recommendation: ")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("trace absent.csv", "absent.csv: there is no such file"),
        ("trace .", "folder"),
        ("trace log.csv --slot soon", "slot"),
        ("trace log.csv --slot 1s", "shorter than the file's interval"),
        ("trace log.csv --colour", "--colour"),
        ("trace log.csv --plot out.txt", "--plot"),
        ("trace log.csv --plot absent/out.png", "no such folder"),
        ("route log.csv --service 2,4", "--failure --mtbf"),
        ("route log.csv --service 2,4 --failure .1 --mtbf 1h", "--mtbf"),
        ("route log.csv --service 2,nan --failure .1", "--service: 'nan'"),
        ("route log.csv --service 0,0 --failure .1", "--service"),
        ("route log.csv --service 2,4 --failure .1,2", "--failure: '2'"),
        ("route log.csv --service 2,4 --failure .1,.1,.1", "--failure has 3 entries"),
        ("route log.csv --service 2,4 --mtbf 0", "--mtbf: '0'"),
        ("route log.csv --service 2,4 --mtbf 1h --seed -1", "--seed"),
        ("route log.csv --service 2/s,4 --mtbf 1h", "mixes rates"),
        ("route log.csv --service 2/parsec --mtbf 1h", "--service: '2/parsec' is not a rate"),
        ("route log.csv --service 2/ --mtbf 1h", "is not a rate"),
        ("route log.csv --service 2/s --mtbf 1h --max-wait 0", "--max-wait: '0'"),
        ("route log.csv --service 2/s --mtbf 1h --slot 20s", "fills 2 of the 4 slots"),
        ("route idle.txt --service 2,4 --mtbf 1h", "no work"),
    ],
)
def test_a_fault_is_one_line_and_status_2(run, log, monkeypatch, arguments, cause):
    monkeypatch.chdir(log.parent)
    Path("idle.txt").write_text("0\n0\n")
    status, out, err = run(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_ctrl_c(run, log, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(routing, "optimize", interrupt)
    assert run("route", log, *SERVERS) == (130, "", "qcore: error: interrupted\n")


def test_progress_shows_on_a_terminal(run, log, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    assert json.loads(run("route", log, *SERVERS, *QUICK, "--json")[1])
    assert "water-filling" in terminal.getvalue()


@pytest.mark.parametrize("command", [["trace"], ["route", *SERVERS, *QUICK]])
def test_a_page_keeps_the_files_text_plain(run, tmp_path, command):
    import matplotlib

    log, page = tmp_path / "$\\nothing$ 流量.csv", tmp_path / "page.svg"
    log.write_text("time,$x^{\x1b\n" + "".join(f"{t},{n}\n" for t, n in enumerate(COUNTS)))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        status, out, err = run(*command, log, "--plot", page)
    assert status == 0
    assert all("distorts" in line for line in err.splitlines())
    assert "$\\nothing$ 流量.csv" in page.read_text(encoding="utf-8")
    assert "\x1b" not in out + page.read_text(encoding="utf-8")


def test_a_page_does_not_replace_the_log(run, log):
    log = log.rename(log.with_suffix(".png"))
    assert "overwrite" in run("trace", log, "--plot", log)[2]
    assert log.read_text().startswith("time")


def test_a_page_without_matplotlib(run, log, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = run("trace", log, "--plot", log.with_suffix(".png"))
    assert status == 2
    assert "qcore-queueing[plot]" in err


def test_python_dash_m_on_a_pipe_and_an_ascii_terminal(log):
    command = [sys.executable, "-m", "qcore", "route", "-", *SERVERS, *QUICK]
    content = log.read_text().replace("requests", "Größe").encode("utf-16")
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, input=content, capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert b"standard input" in done.stdout
    assert b" +/- " in done.stdout


def test_the_demo_prints_what_the_readme_shows(tmp_path):
    root = Path(__file__).parents[2]
    demo = [sys.executable, root / "examples" / "demo.py"]
    out = subprocess.check_output(demo, cwd=tmp_path, encoding="utf-8")
    shown = (root / "README.md").read_text().split("```console")[1].split("```")[0]
    for piece in shown.split("..."):
        assert " ".join(piece.split()) in " ".join(out.split())
    assert "synthetic" in out.splitlines()[0]
    assert "Recommendation: Use water-filling" in out
    for page in "report.png", "plan.png":
        assert (tmp_path / "build" / "demo" / page).read_bytes().startswith(b"\x89PNG")


def test_the_azure_trace(parsed, shared_data):
    path = shared_data / "traces" / "AzureLLMInferenceTrace_code.csv"
    servers = "--slot 1s --service 2,4,8 --failure 0.002,0.01,0.03 --seed 1"
    found = parsed("route", path, *servers.split())
    assert (found["trace"]["slots"], found["trace"]["total"]) == (3436, 8819)
    weights = found["policies"]["best_split"]["weights"]
    true = drop_rate(qcore.read_trace(path).values, weights, [2, 4, 8], [0.002, 0.01, 0.03])
    assert true == pytest.approx(0.079320, rel=1e-3)
    assert found["policies"]["water_filling"]["drop_rate"] <= 0.068
    assert found["recommendation"]["policy"] == "water_filling"
