"""JSON documents: an array of records, wherever it stands, and the answers of metric stores.

The "lines" of a document are its records, counted from 1.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

from qcore.traces._cells import naming
from qcore.traces._cells.arrays import as_text
from qcore.traces._faults import EmptyError, UnreadableError, listing, option, where_option
from qcore.traces._formats.json_lines import records_table
from qcore.traces._formats.lines import Format, is_remark
from qcore.traces._formats.selection import one_of
from qcore.traces._formats.table import BATCH, SAMPLE, Declared, Table
from qcore.traces._options import Options
from qcore.traces._sources.text import MAX_DOCUMENT, Text

_DEEPEST = 4  # objects around the array of records; chosen, for Elasticsearch's aggregations
_ARRAY = re.compile(r'\[\s*(?:[{\["]|\]\s*$|$|-?[\d.]+(?:[eE][-+]?\d+)?\s*(?:,|\]\s*$))')
_ANSWER = re.compile(r'\{.{0,300}"(?:resultType|MetricDataResults|Datapoints)"')
_NEXT = re.compile(r"(?P<remark>(?:#|//|```).*)|\S")

Record = dict[str, Any]


def _fit(lines: list[str]) -> float:
    lines = [line for line in lines if not is_remark(line)]
    opening = "".join(lines[:3]).strip()
    if not opening.startswith("{"):
        return float(_ARRAY.match(opening) is not None)
    first = lines[0].strip()
    if len(lines) == 1:
        return float(re.search(r":\s*\[", first) is not None)
    unfinished = first.endswith(("{", "[", ",")) and not lines[1].startswith("{")
    return float(unfinished or first.endswith("[") or _ANSWER.match(first) is not None)


def _table(text: Text, options: Options) -> Table:
    documents = list(_documents(text))
    first = documents[0]
    text.ledger.noun = "record"
    try:
        if isinstance(first, dict) and "MetricDataResults" in first:
            return _cloudwatch_series(documents, text.top, options)
        if isinstance(first, dict) and "Datapoints" in first:
            return _cloudwatch_statistics(documents, text.top)
        if isinstance(first, dict) and "resultType" in _inside(first, "data"):
            return _prometheus(documents, text.top, options)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise UnreadableError(
            f"this is not a whole answer of Prometheus or CloudWatch ({error!r})"
        ) from error
    several = len(documents) > 1 and not any(isinstance(item, list) for item in documents)
    items = documents if several else [item for doc in documents for item in _array(doc, options)]
    return _of_records("JSON document", list(map(_record, items)), text.top)


def _documents(text: Text) -> Iterator[Any]:
    """Yield the file's one document, or each of those that follow one another in it."""
    data = bytearray()
    for block in text:
        data += block
        if len(data) > MAX_DOCUMENT:
            raise UnreadableError(
                f"the JSON document is longer than {MAX_DOCUMENT:,} bytes, which is the limit; "
                "JSON Lines have none"
            )
    whole, at = data.decode(errors="replace"), 0
    del data
    while start := _NEXT.search(whole, at):
        at = start.end()
        if start["remark"]:
            continue
        try:
            document, at = json.JSONDecoder().raw_decode(whole, start.start())
        except json.JSONDecodeError as error:
            cause = f"this is not valid JSON ({error.msg}, in column {error.colno})"
            raise UnreadableError(cause, text.top + error.lineno - 1) from error
        except (ValueError, RecursionError) as error:
            raise UnreadableError("the JSON is nested too deep, or has a huge number") from error
        yield document


def _inside(document: Record, key: str) -> Record:
    inner = document.get(key)
    return inner if isinstance(inner, dict) else document


def _array(document: Any, options: Options) -> list[Any]:
    """The longest array of records, or the rows of arrays side by side, or the document itself."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    own = [name for name, item in document.items() if not isinstance(item, list | dict)]
    if any(naming.is_time(name) or name in (options.time or ()) for name in own):
        arrays = [array for array in _arrays(document, _DEEPEST) if len(array) > 1]
        timed = [a for a in arrays if isinstance(a[0], dict) and any(map(naming.is_time, a[0]))]
        return max(timed, key=len, default=[document])
    columns = {name: item for name, item in document.items() if isinstance(item, list) and item}
    if len(set(map(len, columns.values()))) == 1 and not any(
        isinstance(column[0], list | dict) for column in columns.values()
    ):
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return max(_arrays(document, _DEEPEST), key=len, default=[document])


def _arrays(document: Record, depth: int) -> Iterator[list[Any]]:
    for item in document.values():
        if isinstance(item, list) and (not item or isinstance(item[0], list | dict)):
            yield item
        elif isinstance(item, dict) and depth:
            yield from _arrays(item, depth - 1)


def _record(item: Any) -> Record:
    if isinstance(item, dict):
        return item
    cells = item if isinstance(item, list) else [item]
    return {f"column{at}": cell for at, cell in enumerate(cells, 1)}


def _of_records(form: str, records: list[Record], top: int) -> Table:
    if not records:
        raise EmptyError(f"this {form} has no records")
    parts = ((at, records[at : at + BATCH]) for at in range(0, len(records), BATCH))
    batches = ((range(top + at, top + at + len(part)), part) for at, part in parts)
    # The sample is spread out, since series that follow one another may differ in their keys.
    labels = {tuple(record): record for record in records[SAMPLE:]}
    table = records_table(form, records[:SAMPLE] + list(labels.values())[:SAMPLE], batches)
    table.sample = [cells[:SAMPLE] for cells in table.sample]
    table.from_file = False
    return table


def _series_table(form: str, series: list[tuple[Record, Any]], top: int) -> Table:
    """A table of counts from labelled series of pairs, each a time and a value."""
    records = [
        {**labels, "time": time, "value": value}
        for labels, points in series
        for time, value in points
    ]
    table = _of_records(form, records, top)
    table.declared = Declared(("time",), kind="counts", value="value")
    if len(series) > 1:
        table.remarks.append(f"{len(series):,} series added up")
    return table


def _selected(series: list[tuple[Record, Any]], options: Options) -> list[tuple[Record, Any]]:
    """The series that `where` leaves, or all of them if it leaves none: that is an error later."""
    tests = {name.casefold(): one_of(values) for name, values in options.where.items()}

    def passes(labels: Record) -> bool:
        own = {name.casefold(): as_text(label) for name, label in labels.items()}
        return all(test(own.get(name, "")) for name, test in tests.items())

    return [one for one in series if passes(one[0])] or series


def _of_one_metric(series: list[tuple[Record, Any]], label: str) -> list[tuple[Record, Any]]:
    """Series of different metrics don't add up. Keep the one metric that counts requests."""
    metrics = list(dict.fromkeys(str(labels.get(label, "")) for labels, _ in series))
    if len(metrics) < 2:
        return series
    requests = [name for name in metrics if naming.counts_requests(name)]
    if len(requests) != 1:
        raise UnreadableError(
            f"the series differ in {label!r} ({listing(metrics)}), so they do not add up; choose "
            f"one, as with {where_option(label, (requests or metrics)[0])}"
        )
    return [one for one in series if str(one[0].get(label, "")) == requests[0]]


def _prometheus(documents: list[Any], top: int, options: Options) -> Table:
    """The answer to a range query, as in Prometheus's "HTTP API". It does not repeat the query."""
    answers = [_inside(document, "data") for document in documents]
    if any(answer["resultType"] != "matrix" for answer in answers):
        raise UnreadableError("this answer of Prometheus is for one moment; ask for a query_range")
    series = [(one["metric"], one["values"]) for answer in answers for one in answer["result"]]
    series = _selected(series, options)
    for label in ("__name__", "le", "quantile"):
        series = _of_one_metric(series, label)
    name = series[0][0].get("__name__", "") if series else ""
    counter = options.cumulative
    if counter is None and options.rate is None:
        counter = name.endswith(("_total", "_count", "_bucket"))
    differenced = bool(counter) and len(series) > 1
    if differenced:
        series = [(labels, list(_rises(points))) for labels, points in series]
    table = _series_table("Prometheus range query", series, top)
    table.differenced = differenced
    table.declared = replace(table.declared, cumulative=bool(counter))
    if not counter and options.rate is None:
        doubt = (
            f"the values were taken as counts; if the query has rate(), pass {option('rate', True)}"
        )
        cells = table.sample[table.names.index("value")]
        whole = all(re.fullmatch(r"\d+(\.0*)?|NaN", cell) for cell in cells)
        (table.remarks if whole else table.warnings).append(doubt)
    return table


def _rises(points: list[Any]) -> Iterator[tuple[Any, float]]:
    """Each series of a counter restarts by itself, and for Prometheus any fall is a restart."""
    readings = [(time, float(value)) for time, value in points]
    for (time, before), (_, after) in pairwise(readings):
        yield time, after if after < before else after - before


def _cloudwatch_series(documents: list[Any], top: int, options: Options) -> Table:
    """The answer of CloudWatch's GetMetricData."""
    series = [
        (
            {name: one[name] for name in ("Id", "Label") if name in one},
            list(zip(one["Timestamps"], one["Values"], strict=True)),
        )
        for document in documents
        for one in document["MetricDataResults"]
    ]
    series = _of_one_metric(_of_one_metric(_selected(series, options), "Label"), "Id")
    table = _series_table("CloudWatch metric data", series, top)
    table.remarks += [f"metric {listing([series[0][0].get('Label', '')])}"]
    return table


def _cloudwatch_statistics(documents: list[Any], top: int) -> Table:
    """The answer of CloudWatch's GetMetricStatistics. Of its statistics, only Sum is a total."""
    records = [dict(point) for document in documents for point in document["Datapoints"]]
    table = _of_records("CloudWatch statistics", records, top)
    unit = records[0].get("Unit", "Count")
    counts = "Sum" if unit in ("Count", "None", "Bytes") else "SampleCount"
    doubt = f"this is no total of requests; ask CloudWatch for the statistic {counts}"
    table.declared = Declared(
        ("Timestamp",),
        kind="counts",
        value=counts if counts in table.names else None,
        doubts={name: f"{name} of {unit}: {doubt}" for name in table.names if name != counts},
    )
    return table


FORMAT = Format(("json", "prometheus", "cloudwatch"), _fit, _table)
