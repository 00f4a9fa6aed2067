"""Reading a synthetic request log, against pandas.read_csv with date parsing."""

import time

import numpy as np
import pandas as pd
import pytest

import qcore

ROWS = 10**7
TABLE = "Reading files: a request log"
START = np.datetime64("2024-01-01T00:00:00.000000")


def write_log(path, rows):
    """Write 100 requests a second at random times. Return the number in each second."""
    rng = np.random.default_rng(1)
    microseconds = np.cumsum(rng.exponential(1e4, rows).astype(np.int64))
    tails = np.array([f",/api/v1/item{n % 10},{1000 + 9 * n}\n" for n in range(1000)], dtype="S")
    with path.open("wb") as file:
        file.write(b"timestamp,path,bytes\n")
        for part in np.split(microseconds, rows // 10**5):
            lines = np.empty(len(part), [("time", "S26"), ("tail", tails.dtype)])
            lines["time"], lines["tail"] = START + part, rng.choice(tails, len(part))
            file.write(lines.tobytes())
    return np.bincount((microseconds - microseconds[0]) // 10**6)


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    paths = {rows: folder / f"{rows}.csv" for rows in (ROWS // 10, ROWS)}
    yield {rows: (path, write_log(path, rows)) for rows, path in paths.items()}
    for path in paths.values():
        path.unlink()


def with_qcore(path):
    return qcore.read_trace(path, slot="1s").values


def with_pandas(path):
    """Only the column that is needed, with its format given."""
    columns = ["timestamp"]
    frame = pd.read_csv(path, usecols=columns, parse_dates=columns, date_format="ISO8601")
    times = frame["timestamp"].to_numpy()
    return np.bincount((times - times.min()) // np.timedelta64(1, "s"))


def test_reading(raced, logs):
    path, expected = logs[ROWS]
    contenders = {
        "qcore": (lambda: with_qcore(path), ROWS),
        "pandas.read_csv": (lambda: with_pandas(path), ROWS),
    }
    for answer in raced(TABLE, "CSV, 10 million rows", contenders, unit="row", rounds=3).values():
        assert np.array_equal(answer, expected)


def test_growth(record, peak_memory, logs):
    for rows, (path, expected) in logs.items():
        seconds = []
        for _ in range(1 if rows == ROWS else 3):
            start = time.perf_counter()
            answer = with_qcore(path)
            seconds.append(time.perf_counter() - start)
        assert np.array_equal(answer, expected)
        megabytes = peak_memory(f"import qcore; qcore.read_trace({str(path)!r}, slot='1s')")
        record(
            "Reading files: growth",
            {"rows": rows, "seconds": round(min(seconds), 2), "peak MB": round(megabytes)},
        )
        assert megabytes < 500
