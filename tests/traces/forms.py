"""Synthetic traffic, written in the many ways that people save it, with its right trace."""

import csv
import gzip
import io
import random
from datetime import UTC, datetime, timedelta, timezone

import qcore

START = datetime(2015, 5, 17, 11, 58, 3)
EAST = timezone(timedelta(hours=5, minutes=30))


def epoch(time):
    return int(time.replace(tzinfo=UTC).timestamp())


def american(time):
    return f"{time.month}/{time.day}/{time.year} {time.hour % 12 or 12}:{time:%M:%S %p}"


TIMES = {
    "iso": lambda t: f"{t:%Y-%m-%d %H:%M:%S}",
    "iso with T and Z": lambda t: f"{t:%Y-%m-%dT%H:%M:%S}Z",
    "seven decimals": lambda t: f"{t:%Y-%m-%d %H:%M:%S}.0000000",
    "comma decimals": lambda t: f"{t:%Y-%m-%d %H:%M:%S},000",
    "offset": lambda t: t.replace(tzinfo=UTC).astimezone(EAST).isoformat(),
    "short offset": lambda t: f"{t - timedelta(hours=7):%Y-%m-%d %H:%M:%S}-07",
    "named zone": lambda t: f"{t:%Y-%m-%d %H:%M:%S} UTC",
    "apache": lambda t: f"{t:%d/%b/%Y:%H:%M:%S} +0000",
    "american": american,
    "day first": lambda t: f"{t:%d/%m/%Y %H:%M:%S}",
    "dots": lambda t: f"{t:%d.%m.%y %H:%M:%S}",
    "year first": lambda t: f"{t:%Y/%m/%d %H:%M:%S}",
    "mail": lambda t: f"{t:%a, %d %b %Y %H:%M:%S} GMT",
    "kibana": lambda t: f"{t:%B %d, %Y @ %H:%M:%S}.000",
    "ctime": lambda t: t.ctime(),
    "packed": lambda t: f"{t:%Y%m%d%H%M%S}",
    "epoch seconds": lambda t: str(epoch(t)),
    "epoch fractions": lambda t: f"{epoch(t)}.25",
    "epoch milliseconds": lambda t: str(epoch(t) * 10**3),
    "epoch microseconds": lambda t: str(epoch(t) * 10**6),
    "epoch nanoseconds": lambda t: str(epoch(t) * 10**9 + 1),
    "relative": lambda t: str(epoch(t) - epoch(START)),
}


def events(seed=0, size=40):
    """Times, and the number of them in each 10 s."""
    rng = random.Random(seed)
    seconds = [0, 0, *sorted(rng.randrange(300) for _ in range(size - 2))]
    expected = [sum(s // 10 == slot for s in seconds) for slot in range(seconds[-1] // 10 + 1)]
    return [START + timedelta(seconds=s) for s in seconds], expected


def counts(seed=0, size=30):
    """Times a minute apart, and their counts."""
    rng = random.Random(seed)
    expected = [987, 4321, 12, *(rng.randrange(6000) for _ in range(size - 3))]
    return [START + timedelta(minutes=minute) for minute in range(size)], expected


def event_rows(times, style="iso"):
    rows = [[TIMES[style](t), "Zürich, café", str(900 + 37 * at)] for at, t in enumerate(times)]
    return [["timestamp", "place", "bytes"], *rows]


def count_rows(times, values, style="iso", number=str):
    rows = [[TIMES[style](time), number(value)] for time, value in zip(times, values, strict=True)]
    return [["time", "requests"], *rows]


def text(rows, separator=",", end="\n", **dialect):
    file = io.StringIO()
    csv.writer(file, delimiter=separator, lineterminator=end, **dialect).writerows(rows)
    return file.getvalue()


def workbook(*sheets):
    import openpyxl

    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


# Changes to the rows of a table, to its text and to its bytes, none of which changes its meaning.
ROWS = {
    "as it is": lambda rows: rows,
    "capital header": lambda rows: [[name.upper() for name in rows[0]], *rows[1:]],
    "foreign header": lambda rows: [["Zeit", "Größe", "Menge"][: len(rows[0])], *rows[1:]],
    "no header": lambda rows: rows[1:],
    "title": lambda rows: [["Traffic report"], [], *rows],
    "padded title": lambda rows: [["Traffic"] + [""] * (len(rows[0]) - 1), *rows],
    "export details": lambda rows: [["Exported", "2016-03-14"], ["Rows", "40"], [], *rows],
    "comment": lambda rows: [["# written by a script"], *rows],
    "units row": lambda rows: [rows[0], ["(UTC)", "-", "-"][: len(rows[0])], *rows[1:]],
    "empty rows": lambda rows: [*rows[:3], [], [""] * len(rows[0]), ["  "], *rows[3:], [], []],
    "index": lambda rows: [["", *rows[0]], *([at, *row] for at, row in enumerate(rows[1:]))],
    "row names": lambda rows: [rows[0], *([at, *row] for at, row in enumerate(rows[1:], 1))],
    "spaces": lambda rows: [[f" {cell} " for cell in row] for row in rows],
    "reversed columns": lambda rows: [row[::-1] for row in rows],
    "reversed rows": lambda rows: [rows[0], *rows[:0:-1]],
    "shuffled": lambda rows: [rows[0], *random.Random(1).sample(rows[1:], len(rows) - 1)],
    "trailing separator": lambda rows: [[*row, ""] for row in rows],
}
TEXTS = {
    "commas": text,
    "CRLF": lambda rows: text(rows, end="\r\n"),
    "CR": lambda rows: text(rows, end="\r"),
    "no last line end": lambda rows: text(rows).rstrip("\n"),
    "tabs": lambda rows: text(rows, "\t"),
    "semicolons": lambda rows: text(rows, ";"),
    "bars": lambda rows: text(rows, "|"),
    "separator hint": lambda rows: "sep=;\n" + text(rows, ";"),
    "all quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL),
}
BYTES = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzipped utf-16": lambda text: gzip.compress(text.encode("utf-16")),
}


def read(content, **options):
    """Read text, bytes or rows."""
    content = text(content) if isinstance(content, list) else content
    data = content.encode() if isinstance(content, str) else content
    return qcore.read_trace(io.BytesIO(data), **options)


def values(content, **options):
    return read(content, **options).values.tolist()


EVENTS, PER_SLOT = events()
MINUTES, COUNTS = counts()
EVENT_ROWS, COUNT_ROWS = event_rows(EVENTS), count_rows(MINUTES, COUNTS)


def dotted(number):
    return f"{number:,}".replace(",", ".")


def check_both(save):
    assert values(save(EVENT_ROWS), slot="10s") == PER_SLOT
    trace = read(save(COUNT_ROWS))
    assert (trace.values.tolist(), trace.slot) == (COUNTS, 60)


def changed(line, column, cell):
    rows = [list(row) for row in COUNT_ROWS]
    rows[line - 1][column] = cell
    return rows


def minutes(marks, amounts, name="requests"):
    times = [START + timedelta(minutes=mark) for mark in marks]
    return [["time", name], *count_rows(times, amounts)[1:]]


def requests(content, **options):
    """As `read`, request by request."""
    content = text(content) if isinstance(content, list) else content
    data = content.encode() if isinstance(content, str) else content
    return qcore.read_requests(io.BytesIO(data), **options)
