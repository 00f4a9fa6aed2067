"""From the record that a pickle holds back to its function."""

from collections.abc import Callable
from typing import Any

from qcore._tape.functions.base import RECORD_VERSION, Function, Record
from qcore._tape.functions.joined import Joined, JoinedRecord
from qcore._tape.functions.opaque import Opaque
from qcore._tape.functions.traced import Traced


def restore(record: Record) -> Function:
    """Return the function whose `record()` this is, with the same bits and fingerprint.

    The user's code is neither traced nor called.
    """
    if record["version"] > RECORD_VERSION:
        raise ValueError(
            f"{record['name']} was stored in version {record['version']} of its format, newer "
            f"than the {RECORD_VERSION} that this qcore reads; upgrade qcore"
        )
    return _KINDS[record["kind"]](record)


def _joined(record: JoinedRecord) -> Joined:
    parts = [(restore(part), reads) for part, reads in record["parts"]]
    return Joined(record["name"], parts, record["inputs"])


_KINDS: dict[str, Callable[[Any], Function]] = {
    "traced": Traced.restore,
    "opaque": Opaque,
    "joined": _joined,
}
