"""Reading synthetic request logs, against pandas, Polars and DuckDB on one thread each."""

import gzip
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest

import qcore

ROWS = 10**7
PART = 10**5
TABLE = "Reading files: a request log"
START = np.datetime64("2024-01-01T00:00:00.000000")
AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"


def microseconds(rows):
    """The times of 100 requests a second."""
    return np.cumsum(np.random.default_rng(1).exponential(1e4, rows).astype(np.int64))


def write_lines(file, *columns):
    lines = np.empty(len(columns[0]), [(str(at), part.dtype) for at, part in enumerate(columns)])
    for at, part in enumerate(columns):
        lines[str(at)] = part
    file.write(lines.tobytes())


def write_table(path, rows):
    """Write 46 bytes a request. Return the number in each second."""
    rng, times = np.random.default_rng(2), microseconds(rows)
    tails = np.array([f",/api/v1/item{n % 10},{1000 + 9 * n}\n" for n in range(1000)], dtype="S")
    with path.open("wb") as file:
        file.write(b"timestamp,path,bytes\n")
        for part in np.split(times, rows // PART):
            write_lines(file, (START + part).astype("S26"), rng.choice(tails, len(part)))
    return np.bincount((times - times[0]) // 10**6)


def write_access_log(path, rows):
    """Write nginx's combined format with $request_time, 168 bytes a request."""
    rng, seconds = np.random.default_rng(2), microseconds(rows) // 10**6
    marks = pd.date_range(START, periods=seconds[-1] + 1, freq="s")
    heads = np.array(marks.strftime("192.0.2.17 - - [%d/%b/%Y:%H:%M:%S +0000]"), dtype="S")
    request = ' "GET /api/v1/item{} HTTP/1.1" 200 {} "-" "{}" {:.3f}\n'
    tails = np.array([request.format(n % 10, 1000 + n, AGENT, n / 1e3) for n in range(400)], "S")
    with path.open("wb") as file:
        for part in np.split(seconds, rows // PART):
            write_lines(file, heads[part], rng.choice(tails, len(part)))
    return np.bincount(seconds - seconds[0])


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """For "CSV" or "access log" and a number of rows, a path and the requests in each second."""
    folder = tmp_path_factory.mktemp("logs")
    found = {}
    for name, write in (("CSV", write_table), ("access log", write_access_log)):
        for rows in (ROWS // 10, ROWS):
            path = folder / f"{name} {rows}"
            found[name, rows] = path, write(path, rows)
    yield found
    for path, _ in found.values():
        path.unlink()


def with_qcore(path):
    return qcore.read_trace(path, slot="1s").values


def per_second(times):
    return np.bincount((times - times.min()) // np.timedelta64(1, "s"))


def with_pandas(path):
    """Only the column that is needed, with its format given. So too for the other peers."""
    columns = ["timestamp"]
    frame = pd.read_csv(path, usecols=columns, parse_dates=columns, date_format="ISO8601")
    return per_second(frame["timestamp"].to_numpy())


def with_polars(path):
    import polars

    # With %.6f, or with no format, Polars leaves its fast path and takes 4 to 10 times as long.
    time = polars.col("timestamp").str.to_datetime("%Y-%m-%dT%H:%M:%S.%6f", cache=False)
    times = polars.scan_csv(path, infer_schema=False).select(time).collect()
    return per_second(times.to_series().to_numpy())


def log_with_polars(path):
    """The time is the fourth word. The durations, all under half a second, move no request."""
    import polars

    words = polars.scan_csv(
        path, separator=" ", has_header=False, infer_schema=False, truncate_ragged_lines=True
    )
    times = words.select(polars.nth(3).str.to_datetime("[%d/%b/%Y:%H:%M:%S")).collect()
    return per_second(times.to_series().to_numpy())


def with_duckdb(path):
    import duckdb

    columns = "{'timestamp': 'TIMESTAMP', 'path': 'VARCHAR', 'bytes': 'BIGINT'}"
    query = f"SELECT timestamp FROM read_csv(?, header=true, auto_detect=false, columns={columns})"
    with duckdb.connect(config={"threads": 1}) as database:
        return per_second(database.execute(query, [str(path)]).fetchnumpy()["timestamp"])


@pytest.mark.parametrize("name", ["CSV", "access log"])
def test_reading(raced, installed, elsewhere, logs, name):
    path, expected = logs[name, ROWS]
    readers = {"qcore": partial(with_qcore, path)}
    if installed("polars"):
        reader = with_polars if name == "CSV" else log_with_polars
        readers["Polars"] = elsewhere(reader, path, POLARS_MAX_THREADS="1")
    if name == "CSV":
        readers["pandas.read_csv"] = partial(with_pandas, path)
        if installed("duckdb"):
            readers["DuckDB"] = partial(with_duckdb, path)
    contenders = {peer: (reader, ROWS) for peer, reader in readers.items()}
    for answer in raced(
        TABLE, f"{name}, 10 million rows", contenders, unit="row", rounds=2
    ).values():
        assert np.array_equal(answer, expected)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("CSV", "read_trace({path!r}, slot='1s')"),
        ("access log", "read_requests({path!r}, value='request_time')"),
    ],
)
def test_growth(record, peak_memory, logs, name, call):
    sizes, peaks = (ROWS // 10, ROWS), []
    for rows in sizes:
        start = time.perf_counter()
        peaks.append(
            peak_memory(f"import qcore; qcore.{call.format(path=str(logs[name, rows][0]))}")
        )
        seconds = time.perf_counter() - start
    each = 1e6 * (peaks[1] - peaks[0]) / (sizes[1] - sizes[0])
    row = {"call": f"`{call.split('(')[0]}`, {name}", "seconds, with start-up": round(seconds, 1)}
    row |= {"peak MB": round(peaks[1]), "bytes for each further row": round(each, 1)}
    record("Reading files: memory for 10 million rows", row)
    assert each < 40


def test_a_file_that_unpacks_past_the_limit(record, tmp_path):
    path = tmp_path / "large.gz"
    path.write_bytes(gzip.compress(b"0\n" * 10**7) * 500)
    start = time.perf_counter()
    with pytest.raises(qcore.InputError, match="which is the limit"):
        qcore.read_trace(path)
    seconds = round(time.perf_counter() - start, 2)
    record("Reading files: refusal", {"file": "gzip that unpacks to 10 GB", "seconds": seconds})
