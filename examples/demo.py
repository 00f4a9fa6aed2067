"""Generate a bursty, synthetic request log, route it over servers that fail, and size a pool.

Run it as `make demo`, or as `python examples/demo.py [FOLDER]`. The log goes to FOLDER, by default
build/demo, with one-page reports if matplotlib is installed.
"""

import shlex
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from qcore.cli import main


def write_log(path: Path, seconds: int = 3600) -> None:
    """Requests at 1.5 a second, with a burst of 10 to 30 a second about every two minutes."""
    rng = np.random.default_rng(1)
    rates = np.full(seconds, 1.5)
    for start in rng.integers(seconds, size=seconds // 120):
        rates[start : start + rng.geometric(1 / 10)] += rng.uniform(10, 30)
    second = np.repeat(np.arange(seconds), rng.poisson(rates))
    milliseconds = np.sort(1000 * second + rng.integers(1000, size=len(second)))
    times = np.datetime64("2025-01-06T09:00:00.000") + milliseconds
    path.write_text("timestamp\n" + "".join(f"{time}Z\n" for time in times))


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/demo")
    folder.mkdir(parents=True, exist_ok=True)
    log, page, plan = folder / "synthetic-requests.csv", folder / "report.png", folder / "plan.png"
    write_log(log)
    command = ["route", str(log), "--service", "3/s,5/s,8/s", "--mtbf", "10m,2m,40s"]
    command += ["--seed", "1", *(["--plot", str(page)] if find_spec("matplotlib") else [])]
    print("This log is synthetic: an hour of generated requests, calm with sudden bursts.")
    print(f"\n$ qcore {shlex.join(command)}\n", flush=True)
    status = main(command)
    command = ["plan", str(log), "--work", "200ms", "--concurrency", "2", "--slo", "p99=500ms"]
    command += ["--seed", "1", *(["--plot", str(plan)] if find_spec("matplotlib") else [])]
    print(f"\n$ qcore {shlex.join(command)}\n", flush=True)
    sys.exit(status or main(command))
