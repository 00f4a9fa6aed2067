"""The file format of checkpoints and saved tuners. docs/long-runs.md describes it.

Every release reads every earlier format: add a migration to `load` before raising FORMAT.
"""

import contextlib
import fcntl
import glob
import hashlib
import json
import math
import os
import secrets
import stat
from collections.abc import Mapping
from typing import Any

import numpy as np

from qcore._checks import show
from qcore._errors import InputError
from qcore._run.identity import Identity
from qcore._types import Path
from qcore._version import __version__

FORMAT = 1
# Raise this when a seed's draws change. Checkpoints record it.
STREAM_VERSION = 2
_MAGIC = b"qcore "
_DIGEST = 32


def path_of(path: object, name: str = "path") -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, not {show(path)}")
    result = os.fsdecode(path)
    if not result or "\0" in result:
        raise ValueError(f"{name} must be a file's path, not {result!r}")
    return result


def save(path: Path, kind: str, identity: Identity, state: Mapping[str, Any]) -> None:
    """Replace the file at once and durably, or raise OSError and leave it as it was.

    `kind` says what wrote it, as "routing.simulate" or "descent.Tuner". `identity` names the
    arguments that must match on loading.
    """
    arrays: list[bytes] = []
    header = {
        "kind": kind,
        "version": __version__,
        "stream": STREAM_VERSION,
        **identity.stored(),
        "state": _encode(state, arrays),
    }
    parts = [b"%s%d\n" % (_MAGIC, FORMAT), json.dumps(header).encode(), b"\n", *arrays]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    _replace(path_of(path), [*parts, digest.digest()])


def load(path: Path, kind: str, identity: Identity) -> tuple[Any, int]:
    """The stored state and its stream version, or an InputError. It never writes."""
    path = path_of(path)
    header, data = _read(path)
    if header["kind"] != kind:
        raise InputError(f"{path}: was written by {header['kind']}, not by {kind}")
    identity.check(header, path)
    try:
        return _decode(header["state"], data), header["stream"]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged ({error})") from None


def _read(path: str) -> tuple[Any, list[memoryview]]:
    try:
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            raise InputError(f"{path}: is not a regular file")
        with open(path, "rb") as file:
            first = file.readline(32)
            version = first.removeprefix(_MAGIC).strip()
            if not first.startswith(_MAGIC) or not version.isdigit():
                raise InputError(f"{path}: is not a file that qcore saved, or it is damaged")
            if int(version) > FORMAT:
                raise InputError(
                    f"{path}: has format {int(version)}, newer than the {FORMAT} that "
                    f"qcore {__version__} reads; upgrade qcore"
                )
            rest = file.read()
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror}") from None
    if hashlib.sha256(first + rest[:-_DIGEST]).digest() != rest[-_DIGEST:]:
        raise InputError(f"{path}: is damaged: its checksum does not match")
    text, _, data = rest[:-_DIGEST].partition(b"\n")
    return json.loads(text), [memoryview(data)]


def _encode(value: Any, arrays: list[bytes]) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            raise TypeError(f"an array of {value.dtype} can't be stored")
        dtype = value.dtype.newbyteorder("<")
        arrays.append(value.astype(dtype, copy=False).tobytes())
        return {"array": [dtype.str, value.shape]}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, data: list[memoryview]) -> Any:
    """`data` holds the bytes not yet used: arrays follow each other as the header lists them."""
    if isinstance(value, list):
        return [_decode(item, data) for item in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _decode(item, data) for key, item in value["dict"].items()}
    dtype, shape = value["array"]
    array = np.frombuffer(data[0], dtype, math.prod(shape)).reshape(shape)
    data[0] = data[0][array.nbytes :]
    return array.astype(array.dtype.newbyteorder("="))


def _draft_prefix(path: str) -> str:
    folder, name = os.path.split(os.path.realpath(path))
    return os.path.join(folder, f".{name[:100]}.qcore-draft-")


def remove_drafts(path: str) -> None:
    """Remove what a process that was killed while saving left beside the file."""
    for draft in glob.glob(glob.escape(_draft_prefix(path)) + "[0-9a-f]" * 8):
        with contextlib.suppress(OSError):
            os.remove(draft)


def _sync(descriptor: int) -> None:
    """On macOS `fsync` leaves the data in the drive's cache, and F_FULLFSYNC does not."""
    if (full := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        with contextlib.suppress(OSError):  # network file systems lack it
            fcntl.fcntl(descriptor, full)
            return
    os.fsync(descriptor)


def _replace(path: str, parts: list[bytes]) -> None:
    target, draft = os.path.realpath(path), _draft_prefix(path) + secrets.token_hex(4)
    try:
        if os.path.exists(target) and not os.path.isfile(target):
            raise OSError(22, "it is not a regular file")
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):  # no earlier file, or a file system without modes
                os.fchmod(file.fileno(), stat.S_IMODE(os.stat(target).st_mode))
            file.writelines(parts)
            file.flush()
            _sync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        message = f"could not save {path}: {error.strerror}; any earlier file there is intact"
        raise OSError(error.errno, message) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)
    with contextlib.suppress(OSError):  # some file systems can't sync a folder
        folder = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)
