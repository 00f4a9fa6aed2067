"""Paths, file objects and pipes."""

import io
import sys

import pytest

import qcore
from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNT_ROWS, COUNTS


def test_paths_files_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "no extension"
    path.write_text(forms.text(COUNT_ROWS), encoding="utf-8-sig")
    with path.open(encoding="utf-8") as text, path.open("rb") as binary, path.open() as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        for source in (path, str(path), text, binary, "-", io.StringIO(forms.text(COUNT_ROWS))):
            assert qcore.read_trace(source).values.tolist() == COUNTS
        assert not any(file.closed for file in (text, binary, piped))


def test_a_pipe_that_gives_a_few_bytes_at_a_time():
    data = io.BytesIO(forms.BYTES["gzipped utf-16"](forms.text(COUNT_ROWS)))

    class Pipe:
        def read(self, size):
            return data.read(min(size, 3))

    assert qcore.read_trace(Pipe()).values.tolist() == COUNTS


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="folder"):
        qcore.read_trace(tmp_path)
    with pytest.raises(InputError, match="absent.csv: there is no such file"):
        qcore.read_trace(tmp_path / "absent.csv")


def test_a_url_is_only_a_file_name(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text(forms.text(COUNT_ROWS))
    with pytest.raises(InputError, match="local files only"):
        qcore.read_trace(path.as_uri())  # which pandas would open


def test_a_bad_source_is_named():
    with pytest.raises(TypeError, match="source"):
        qcore.read_trace([3, 0, 5])
