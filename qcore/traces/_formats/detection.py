"""The formats, and which of them a file is in. That is told by its content, unless it is named."""

from __future__ import annotations

from qcore.traces._faults import UnreadableError, quote
from qcore.traces._formats import dialects, documents, json_lines
from qcore.traces._formats.lines import Format, beginning, first_lines
from qcore.traces._formats.logs import access_log, containers, proxies, records, text_log
from qcore.traces._formats.selection import select
from qcore.traces._formats.table import UNKNOWN, Table
from qcore.traces._formats.tables import columnar, delimited, intervals, wide, workbooks
from qcore.traces._ledger import Ledger
from qcore.traces._options import Options
from qcore.traces._sources.archives import ZIP_MAGIC
from qcore.traces._sources.stream import Source
from qcore.traces._sources.text import Text, decode

_MOST = 0.5  # the share of the first lines that must fit a format which is not named
# The first that fits is taken, so each stands before those that would fit its lines too.
_KNOWN = [
    documents.FORMAT,
    json_lines.FORMAT,
    *records.FORMATS,
    *proxies.FORMATS,
    *access_log.FORMATS,
]
_FORMATS = [*_KNOWN, text_log.FORMAT, delimited.FORMAT]
_BINARY = ("xlsx", "parquet", "arrow")
_TOOLS = [dialect.name for dialect in dialects.DIALECTS]
NAMES = sorted({*(name for known in _FORMATS for name in known.names), *_TOOLS, *_BINARY})


def file_table(source: Source, options: Options, ledger: Ledger) -> Table:
    """Read the top of a file."""
    top, head = ledger.begin(source.name), source.stream.head
    if head.startswith(ZIP_MAGIC):
        table = workbooks.workbook_table(source, top, options)
    elif columnar.recognises(head):
        table = columnar.columnar_table(source, top, ledger)
    elif options.format in _BINARY:
        raise _not_in(options.format, "")
    else:
        table = _text_table(decode(source.stream, top, ledger), options)
    if options.sheet is not None and not head.startswith(ZIP_MAGIC):
        raise UnreadableError(f"a sheet was named, but this is no workbook ({table.form})")
    table.packing += source.packing
    return prepared(table, options, ledger)


def prepared(table: Table, options: Options, ledger: Ledger) -> Table:
    """The table with what its tool declares, only the wanted rows, and a moment for each."""
    if table.declared is UNKNOWN and options.format in (None, *_TOOLS):
        known = dialects.recognise(table, options.format)
        if known is None and options.format:
            raise _not_in(options.format, f"; its columns are {quote(', '.join(table.names))}")
        table = known or table
    table = select(table, options, ledger)
    if table.declared is not UNKNOWN:
        return table
    return wide.lengthened(table, options) or intervals.by_their_starts(table)


def _text_table(text: Text, options: Options) -> Table:
    lines, packing = first_lines(text), [text.encoding] if text.encoding else []
    opener = containers.find_opener(lines) if options.format not in ("json", "jsonl") else None
    if opener:
        messages = first_lines(containers.unwrap(beginning(text), opener))
        # The program's own time is taken where it writes one, and otherwise the runtime's.
        own = _known(messages, options.format) or text_log.FORMAT.fit(messages) >= _MOST
        text = containers.unwrap(text, opener, timed=not own)
        lines = first_lines(text)
        packing.append("from a container")
    chosen = _known(lines, options.format) or _general(lines, options.format, log=bool(opener))
    table = chosen.table(text, options)
    table.packing = tuple(packing)
    return table


def _known(lines: list[str], name: str | None) -> Format | None:
    """The format that most lines fit or, if it is named, that any line fits."""
    if name is None:
        return next((known for known in _KNOWN if lines and known.fit(lines) >= _MOST), None)
    named = [known for known in _KNOWN if name in known.names]
    named = [json_lines.FORMAT, *named] if name in _TOOLS else named
    best = max(named, key=lambda known: known.fit(lines), default=None) if lines else None
    return best if best and best.fit(lines) else None


def _general(lines: list[str], name: str | None, *, log: bool) -> Format:
    if name is None:
        is_log = text_log.FORMAT.fit(lines) >= _MOST and (log or not text_log.is_table(lines))
        return text_log.FORMAT if is_log else delimited.FORMAT
    if name in text_log.FORMAT.names and text_log.FORMAT.fit(lines):
        return text_log.FORMAT
    if name in (*delimited.FORMAT.names, *_TOOLS):
        return delimited.FORMAT
    raise _not_in(name, f"; its first line is {quote(''.join(lines[:1]))}")


def _not_in(name: str, evidence: str) -> UnreadableError:
    return UnreadableError(f"the file is not in the format {name!r}{evidence}")
