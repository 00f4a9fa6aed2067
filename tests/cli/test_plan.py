"""`qcore plan`."""

import json

import numpy as np
import pytest

import qcore
from qcore import plot, serving
from qcore.cli import main

NAMES = {"central_queue", "round_robin", "least_connections", "two_choices"}


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    rng, path = np.random.default_rng(1), tmp_path_factory.mktemp("plan") / "log.csv"
    times = 1.7e9 + np.cumsum(rng.exponential(0.1, 3000))
    rows = np.column_stack([times, rng.exponential(0.2, 3000)])
    np.savetxt(path, rows, "%.4f", ",", header="timestamp,duration", comments="")
    return path


@pytest.fixture
def plan(capsys):
    def run(path, options, status=0):
        command = ["plan", str(path), "--seed", "1", "--workers", "1", "--requests", "3e4"]
        assert main([*command, *options.split()]) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in options else " ".join(out.split())

    return run


def test_it_sizes_as_the_library_does(plan, log):
    found = plan(log, "--value duration --slo p95=1s --growth 1.5 --spare 1 --json")
    assert set(found["policies"]) == NAMES and found["requests"]["requests"] == 3000
    requests = qcore.read_requests(log, value="duration")
    system, slo = serving.System(requests.scaled(1.5), serving.Server()), serving.SLO(1, 0.95)
    best = serving.size(system, serving.RoundRobin(), slo, spare=1)
    rotation, central = found["policies"]["round_robin"], found["policies"]["central_queue"]
    assert (rotation["servers"], rotation["attainment"]) == (best.x, best.fun)
    assert rotation["latency"]["p99"] == best.report.latency.quantile(0.99).mean
    assert central["servers_for_this_log"] <= central["servers"] < rotation["servers"]
    assert found["recommendation"]["policy"] == "central_queue"
    assert f"Use {central['servers']} servers" in found["recommendation"]["text"]


def test_it_tunes_a_given_pool_for_a_balancer(plan, log, tmp_path):
    options = "--value duration --slo p95=1s --speed 4,1,1 --detect 1s --mtbf 100s --repair 2s"
    text = plan(log, f"{options} --retries 2 --config nginx --plot {tmp_path / 'page.png'}")
    assert "upstream pool {" in text and "A central queue has no --detect" in text
    assert "times the traffic gets 95% served within 1 s" in text.split("Recommendation:")[1]
    assert (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")


def test_it_says_when_no_number_will_do(plan, log, tmp_path):
    found = plan(log, f"--work 2s --slo p99=1s --json --plot {tmp_path / 'page.svg'}")
    assert all(one["servers"] is None for one in found["policies"].values())
    assert "the work alone takes too long" in found["recommendation"]["text"]


def test_it_staffs_a_file_of_counts(plan, tmp_path):
    rows = "".join(f"2025-01-06 {hour:02}:00,{200 + hour}\n" for hour in range(24))
    (tmp_path / "calls.csv").write_text("time,count\n" + rows)
    text = plan(tmp_path / "calls.csv", "--work 3min --slo p80=20s --wait --patience 5min")
    assert "to get 80% started within 20 s" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--work 1s", "--slo"),
        ("--slo p99=1s", "--value"),
        ("--work 1s --slo 99", "--slo"),
        ("--work 1s --slo p99=soon", "--slo"),
        ("--work 1s --slo p99=2s --speed 0", "--speed"),
        ("--work 1s --slo p99=2s --speed 1,2 --servers 3", "--servers"),
        ("--work 1s --slo p99=2s --mtbf 1d,2d", "--mtbf"),
        ("--work 1s --slo p99=2s --servers 3 --spare 1", "--spare"),
        ("--work 1s --slo p99=2s --concurrency 1.5", "--concurrency"),
    ],
)
def test_a_bad_option_is_named(plan, log, options, message):
    assert message in plan(log, options, status=2)


def test_the_azure_log(plan, shared_data):
    path = shared_data / "traces" / "AzureLLMInferenceTrace_code.csv"
    options = "--value GeneratedTokens --speed 50 --concurrency 4"
    found = plan(path, f"{options} --slo p99=10s --json")
    assert found["policies"]["central_queue"]["servers_for_this_log"] == 3
    assert not found["policies"]["central_queue"]["confident"]
    for text in found["recommendation"]["text"], found["warnings"][0]:
        assert "too short for 95% confidence" in text and "at 95%" not in text
    assert "No number of servers gets 99% served within 5 s" in plan(
        path, f"{options} --slo p99=5s"
    )


def test_the_pictures_show_the_figures():
    from matplotlib.figure import Figure

    system, slo = serving.System(3, serving.Server(), qcore.Exponential(1)), serving.SLO(6)
    best = serving.size(system, serving.CentralQueue(), slo, requests=1e5, rng=1)
    first, second, third = Figure().subplots(3)
    x, y = plot.attainment({"$a": best}, slo, ax=first).lines[1].get_data()
    assert x.tolist() == [best.x] and y[0] < 0.01
    times, beyond = plot.tail(best.report, slo, ax=second).lines[0].get_data()
    assert beyond[50] == pytest.approx(1 - best.report.latency.within(times[50]).mean)
    frame = serving.replay(best.system, best.policy, requests=999, rng=1)
    assert plot.latencies(frame, ax=third).patches[0].get_data().values.max() == frame.latency.max()
    for draw, name in (
        (plot.attainment, "results"),
        (plot.tail, "delays"),
        (plot.latencies, "frame"),
    ):
        with pytest.raises(TypeError, match=name):
            draw(3)
