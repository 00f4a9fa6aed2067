"""The commands, their options and their help."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from qcore._durations import seconds, time_span
from qcore._version import __version__
from qcore.cli import _info, _plan, _route, _trace
from qcore.traces._options import DEFAULT_GAPS

_EXAMPLES = """examples:
  qcore trace requests.csv --slot 1s
  qcore route requests.csv --service 2/s,4/s,8/s --mtbf 8m,100s,33s
  qcore plan requests.csv --value duration --slo p99=500ms
  qcore plan --help"""
_PLAN_EXAMPLES = """examples:
  qcore plan access.log --value request_time --slo p99=500ms --concurrency 4 --growth 1.3 --spare 1
  qcore plan llm.csv --value tokens --speed 100,50,50 --slo p99=10s --mtbf 1d --config nginx
  qcore plan calls.csv --work 3min --slo p80=20s --wait --patience 5min --plot staff.pdf"""
_TRACE_EXAMPLES = """examples:
  qcore trace access.log.gz --slot 1min --plot traffic.png
  qcore trace access.log* --where status=200 --slot 100ms --value bytes
  qcore trace status.jsonl --slot 1min --value requests.total --cumulative
  cat app.jsonl | qcore trace - --unit ms --json"""
_ROUTE_EXAMPLES = """examples:
  qcore route requests.csv --slot 1s --service 2,4,8 --failure 0.002,0.01,0.03
  qcore route requests.csv --service 2/s,4/s,8/s --mtbf 8m,100s,33s --max-wait 2s --plot report.pdf
  qcore route counts.xlsx --service 40,40,90 --mtbf 6h --service-law poisson --seed 1 --json"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _number(text: str, low: float, high: float, expected: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (low <= value <= high and math.isfinite(value)):
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not {expected}")
    return value


def _service(text: str) -> _route.Service:
    amount, per, unit = text.partition("/")
    work = _number(amount, 0, math.inf, "an amount of work, at least 0")
    if not per:
        return _route.Service(work, None)
    try:
        return _route.Service(
            work, seconds(unit if unit[:1].isdigit() else f"1{unit or '?'}", "it")
        )
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text.strip()!r} is not a rate such as 2/s, 300/min or 5/100ms"
        ) from None


def _duration(text: str, read: Callable[[str, str], float], examples: str) -> float:
    try:
        return read(text, "it")
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text.strip()!r} is not a length of time such as {examples}"
        ) from None


def _wait(text: str) -> float:
    return _duration(text, seconds, "2s or 500ms")


def _probability(text: str) -> float:
    return _number(text, 0, 1, "a probability from 0 to 1")


def _time_between(text: str) -> float:
    if text.strip().lower() in ("inf", "never"):
        return math.inf
    return _duration(text, seconds, "90s, 8m, 6h or never")


def _slots(text: str) -> int:
    return int(_number(text, 1e4, 1e15, "a number of slots from 1e4 to 1e15"))


def _seed(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, at least 0")
    return int(text)


def _workers(text: str) -> int:
    if text != "-1" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of threads, or -1 for all")
    return int(text)


def _positive(text: str) -> float:
    return _number(text, 1e-50, 1e50, "a positive number")


def _confidence(text: str) -> float:
    return _number(text, 0.5, 1 - 1e-12, "a level from 0.5 to below 1, such as 0.95")


def _whole(low: int, high: int) -> Callable[[str], int]:
    def whole(text: str) -> int:
        expected = f"a whole number from {low:,} to {high:,}"
        if not (value := _number(text, low, high, expected)).is_integer():
            raise argparse.ArgumentTypeError(f"{text.strip()!r} is not {expected}")
        return int(value)

    return whole


def _time(text: str) -> float:
    return _duration(text, time_span, "200ms, 30s or 5min")


def _objective(text: str) -> tuple[float, float]:
    found = re.fullmatch(r"p(\d\d?(?:\.\d+)?)\s*=(.+)", text.strip(), re.I)
    quantile = float(f"{found[1]}e-2") if found else 0
    if found is None or not 0 < quantile < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not an objective like p99=500ms or p99.9=2s")
    return quantile, _time(found[2])


def _list_of(item: Callable[[str], object]) -> Callable[[str], list[object]]:
    return lambda text: [item(part) for part in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    """The parser. Each command leaves its function in `run`."""
    parser = _Parser(
        prog="qcore",
        description="Read measured traffic; find how many servers it needs, and how to route it.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"qcore {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, summary: str, examples: str | None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    plan = command("plan", "find the servers and the balancer for a latency", _PLAN_EXAMPLES)
    _add_pool(plan)
    _add_reading(plan, slot=False)
    _add_output(plan)
    plan.set_defaults(run=_plan.run, slot=None)
    route = command("route", "compare routing policies on a trace", _ROUTE_EXAMPLES)
    _add_servers(route)
    _add_reading(route)
    _add_output(route)
    route.set_defaults(run=_route.run)
    trace = command("trace", "show how a file is read, and what is in it", _TRACE_EXAMPLES)
    _add_reading(trace)
    _add_output(trace)
    trace.set_defaults(run=_trace.run)
    info = command("info", "show the versions and the kernel in use", None)
    info.add_argument("--json", action="store_true", help="print JSON")
    info.set_defaults(run=_info.run)
    return parser


def _add_pool(parser: argparse.ArgumentParser) -> None:
    def group(title: str) -> Callable[..., None]:
        options = parser.add_argument_group(title)

        def add(flag: str, kind: Any, metavar: str | None, default: Any, text: str) -> None:
            how = {"action": "store_true"} if kind is bool else {"type": kind, "metavar": metavar}
            options.add_argument(flag, default=default, help=text, required=flag == "--slo", **how)

        return add

    add = group("objective")
    add("--slo", _objective, "pNN=TIME", None, "p99=500ms: 99%% of all requests within 500 ms")
    add("--wait", bool, None, False, "the objective is on the wait, as in a call centre")
    add("--confidence", _confidence, "LEVEL", 0.95, "that the objective is met (default: 0.95)")
    add("--growth", _positive, "FACTOR", 1.0, "plan for this many times the log's traffic")
    add("--spare", _whole(0, 9_999), "N", 0, "servers that may be taken away")
    add = group("servers")
    add("--work", _time, "TIME", None, "of every request, for a log with no column of work")
    add("--speed", _list_of(_positive), "LIST", [1.0], "work per second; several give the pool")
    add("--servers", _whole(1, 10_000), "N", None, "judge a pool of so many, and don't size one")
    add("--concurrency", _whole(1, 10**6), "N", 1, "requests that a server runs at full speed")
    add("--queue", _whole(0, 10**9), "N", math.inf, "the most that may wait at a server")
    add("--sharing", bool, None, False, "further requests share the processor, and none waits")
    add("--mtbf", _list_of(_time_between), "LIST", [math.inf], "mean time between crashes")
    add("--repair", _time, "TIME", 0.0, "for which a server is down after a crash")
    add("--detect", _time, "TIME", 0.0, "until the balancer notices a crash")
    add = group("clients")
    add("--patience", _time, "TIME", math.inf, "a request that has not started by then leaves")
    add("--timeout", _time_between, "TIME", math.inf, "after which a client gives up an attempt")
    add("--retries", _whole(0, 100), "N", 0, "of a request whose attempt failed")
    add("--backoff", _time, "TIME", 0.0, "before a retry")
    add = group("simulation")
    add("--seed", _seed, "N", None, "makes the run repeatable (default: a new one)")
    add("--requests", _whole(1, 10**15), "N", None, "the most to simulate for one verdict")
    add("--workers", _workers, "N", -1, "threads (default: all cores)")
    parser.add_argument(
        "--config",
        choices=["nginx", "haproxy", "envoy"],
        help="recommend a policy that this balancer has, and print its configuration",
    )


def _add_servers(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("servers")
    group.add_argument(
        "--service",
        required=True,
        type=_list_of(_service),
        metavar="LIST",
        help="each server's rate, such as 2/s,4/s,8/s, which lets qcore pick the slot; "
        "or the work that it can do in a slot, such as 2,4,8",
    )
    failures = group.add_mutually_exclusive_group(required=True)
    failures.add_argument(
        "--failure",
        type=_list_of(_probability),
        metavar="LIST",
        help="the chance in each slot that a server fails and loses its backlog: "
        "one number for all, or one for each",
    )
    failures.add_argument(
        "--mtbf",
        type=_list_of(_time_between),
        metavar="LIST",
        help="or else the mean time between failures, such as 8m,100s,never",
    )
    group.add_argument(
        "--service-law",
        choices=["constant", "poisson", "exponential"],
        default="constant",
        help="how service varies about its mean (default: constant)",
    )
    group.add_argument(
        "--max-wait", type=_wait, metavar="LENGTH", help="a limit on the mean wait, such as 2s"
    )
    add = parser.add_argument_group("simulation").add_argument
    add("--seed", type=_seed, help="makes the run repeatable (default: a new one, which is shown)")
    add(
        "--slots",
        type=_slots,
        metavar="N",
        help="slots for each search and measurement, such as 1e9",
    )
    add("--workers", type=_workers, default=-1, metavar="N", help="threads (default: all cores)")


def _condition(text: str) -> tuple[str, str]:
    column, sign, value = text.partition("=")
    if not (sign and column.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form status=200")
    return column.strip(), value


def _add_reading(parser: argparse.ArgumentParser, *, slot: bool = True) -> None:
    parser.add_argument(
        "file",
        nargs="+",
        metavar="FILE",
        help="a log, CSV, JSON, xlsx, Parquet or bare numbers, perhaps compressed or in an "
        "archive; several files or a pattern; - for standard input",
    )
    add = parser.add_argument_group("reading").add_argument
    either = argparse.BooleanOptionalAction
    if slot:
        add(
            "--slot",
            metavar="LENGTH",
            help="such as 100ms, 1s or 5min (default: a count file's interval, otherwise 1s)",
        )
    add("--kind", choices=["events", "counts"], help="whether a row is a request or an interval")
    add("--time", metavar="COLUMN", help="the column of times, or DATE,TIME for two")
    add("--value", metavar="COLUMN", help="the column of counts, or of each request's work")
    add("--unit", help="of numeric times: ns, us, ms, s, min, h, d, hhmmss or hhmm")
    add("--dayfirst", action=either, help="whether 03/04/2024 is in April")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--cumulative", action=either, help="whether the values are a running counter")
    add(
        "--gaps",
        choices=["zero", "skip"],
        default=DEFAULT_GAPS,
        help="take a count file's missing intervals as zero (default), or close them up; "
        "if given, the same goes for cells such as null",
    )
    add("--rate", action=either, help="whether the values are per second")
    add(
        "--where",
        action="append",
        default=[],
        type=_condition,
        metavar="COLUMN=VALUE",
        help="keep only such rows; repeat it for another column, or to allow another value",
    )
    add("--sheet", metavar="NAME", help="of a workbook, or its number from 1")
    add("--format", metavar="NAME", help="such as nginx, haproxy or csv (default: detected)")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of text")
    add("--plot", metavar="PATH", help="also write a one-page picture: .png, .pdf or .svg")
