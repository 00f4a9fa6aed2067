"""Several files, patterns and archives."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pyarrow
import pytest

import qcore
from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNT_ROWS, COUNTS, read, values
from tests.traces.logs import LOGS, PER_SECOND, REQUESTS, Request


def zstd(data):
    return pyarrow.compress(data, "zstd", asbytes=True)


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return file.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return file.getvalue()


ROTATED = {
    "access.log": b"",
    "access.log.1": LOGS["nginx"].text(REQUESTS[3:]).encode(),
    "access.log.2.gz": gzip.compress(LOGS["nginx"].text(REQUESTS[1:3]).encode()),
    "access.log.10.zst": zstd(LOGS["nginx"].text(REQUESTS[:1]).encode()),
}


def test_files_as_rotation_leaves_them(tmp_path):
    for name, data in ROTATED.items():
        (tmp_path / name).write_bytes(data)
    paths = [tmp_path / name for name in ROTATED]
    for source in (paths, tmp_path / "access.log*", [f"{tmp_path}/*", paths[1]]):
        trace = qcore.read_trace(source)
        assert trace.values.tolist() == PER_SECOND
        assert "4 files" in repr(trace)
    with pytest.raises(InputError, match="none matches it as a pattern"):
        qcore.read_trace(tmp_path / "*.csv")


def test_a_second_that_two_files_share_keeps_its_order():
    same = [Request(0.1, duration, 200) for duration in (0.001, 0.002, 0.003)]
    older, newer = [Request(-5, 0.004, 200), *same[:2]], [same[2], Request(5, 0.005, 200)]
    files = [io.StringIO(LOGS["Traefik"].text(part)) for part in (newer, older)]
    assert qcore.read_requests(files, value="duration").work.tolist() == [
        n / 1000 for n in (4, 1, 2, 3, 5)
    ]


@pytest.mark.parametrize(
    "pack",
    [
        zipped,
        tarred,
        lambda files: zstd(tarred(files)),
        lambda files: zipped({"a.tar": tarred(files)}),
    ],
)
def test_archives(pack):
    assert values(pack({"README.md": b"Logs", "__MACOSX/._a": b"\0\1", **ROTATED})) == PER_SECOND
    assert values(pack({"a.xlsx": forms.workbook(COUNT_ROWS)})) == COUNTS
    with pytest.raises(InputError, match="/b.csv, line 3: '-1'"):
        read(pack({"a.csv": b"t,n\n0,1\n1,2\n", "b.csv": b"n,t\n5,2\n-1,3\n"}))
    with pytest.raises(InputError, match="damaged"):
        read(pack({"a.csv": forms.text(COUNT_ROWS * 99).encode()})[:530].ljust(530))


def test_files_must_be_of_one_kind():
    error_log = io.StringIO("2025/01/06 09:00:00 [error] 1#1: no\n")
    with pytest.raises(InputError, match="not of the same kind"):
        qcore.read_trace([io.StringIO(LOGS["nginx"].text()), error_log])
    with pytest.raises(InputError, match="lacks the column 'time'"):
        qcore.read_trace([io.StringIO("time\n1\n"), io.StringIO("ts\n2\n")])


def test_count_files_that_overlap():
    with pytest.warns(UserWarning, match="overlap"):
        files = [io.StringIO(forms.text(COUNT_ROWS)) for _ in range(2)]
        assert qcore.read_trace(files, kind="counts").values.tolist() == [2 * n for n in COUNTS]


def test_a_later_file_settles_the_order_of_day_and_month():
    files = [io.StringIO(f"date\n{day}/03/2024\n") for day in (12, 13)]
    assert qcore.read_trace(files, slot="1d").values.tolist() == [1, 1]


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        zstd,
        lambda data: zipped({"a": data}),
        lambda data: zipped({"a.gz": gzip.compress(data)}),
    ],
)
def test_a_file_that_unpacks_past_the_limit_is_refused_before_it_is_parsed(pack, monkeypatch):
    monkeypatch.setattr("qcore.traces._sources.archives.MAX_UNPACKED", 10**6)
    with pytest.raises(InputError, match="more than 1,000,000 bytes and more than 200 times"):
        read(pack(b"time\nno time\n" + bytes(2 * 10**6)))
    assert values(pack(b"time\n" + b"7\n" * 1000)) == [1000]


def test_layers_are_limited():
    data = b"3\n0\n5\n"
    for _ in range(4):
        data = gzip.compress(data)
    assert values(data) == [3, 0, 5]
    with pytest.raises(InputError, match="more than 4 times"):
        read(gzip.compress(data))
