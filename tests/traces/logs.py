"""Four synthetic requests, written as each program writes them."""

import json
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

ORIGIN = datetime(2025, 1, 6, 9, tzinfo=UTC)


class Request(NamedTuple):
    arrival: float
    duration: float
    status: int

    @property
    def start(self):
        return ORIGIN + timedelta(seconds=self.arrival)

    @property
    def end(self):
        return self.start + timedelta(seconds=self.duration)

    @property
    def ms(self):
        return round(1000 * self.duration)


# In the order in which they end, as logs are. The slow one came first.
REQUESTS = [
    Request(0.5, 0.012, 200),
    Request(3.25, 0.25, 404),
    Request(0.125, 5.2, 200),
    Request(6.375, 0.075, 200),
]
ARRIVED = sorted(REQUESTS)
PER_SECOND = [2, 0, 0, 1, 0, 0, 1]
AGENT = "Mozilla/5.0 (X11; Linux) Kit/5 (KHTML, like Gecko)"
GET = '"GET /a?b=c,d HTTP/1.1"'


def clf(time):
    return f"{time.astimezone(timezone(timedelta(hours=2))):%d/%b/%Y:%H:%M:%S %z}"


def iso(time, digits=3):
    return f"{time:%Y-%m-%dT%H:%M:%S}.{time.microsecond:06}000"[: 20 + digits] + "Z"


def millis(time):
    return round(1000 * time.timestamp())


def combined(time, r, tail="", lead="192.0.2.1 - -"):
    return f'{lead} [{clf(time)}] {GET} {r.status} 50 "-" "{AGENT}"{tail}'


def haproxy(r, timers, rest):
    date = f"{r.start:%d/%b/%Y:%H:%M:%S}.{r.start.microsecond // 1000:03}"
    return (
        f"Jan  6 09:00:00 lb haproxy[7]: 192.0.2.1:40 [{date}] web~ app/s1 {timers}/{r.ms} {rest}"
    )


def elb(time, r):
    return (
        f"{iso(time, 6)} app/lb/1 192.0.2.1:40 10.0.0.1:80 0.001 {r.duration - 0.003:.3f} 0.002 "
        f'{r.status} {r.status} 34 366 "GET https://a.example.org:443/ HTTP/1.1" "{AGENT}" - -'
    )


def k6_json(r):
    def point(metric, value):
        data = {"time": iso(r.end, 9), "value": value, "tags": {"status": str(r.status)}}
        return json.dumps({"type": "Point", "data": data, "metric": metric})

    declaration = {"type": "Metric", "data": {"type": "trend"}, "metric": "http_req_duration"}
    points = [point("http_reqs", 1), point("http_req_duration", r.ms), point("vus", 3)]
    return "\n".join([json.dumps(declaration), *points])


def caddy(r):
    record = {"ts": r.end.timestamp(), "logger": "http.log.access.log0", "msg": "handled request"}
    record |= {"request": {"method": "GET"}, "duration": r.duration, "status": r.status}
    return f"{json.dumps(record)}\n{json.dumps(record | {'logger': 'http.log.error', 'msg': 'x'})}"


class Log(NamedTuple):
    name: str  # for `format=`
    line: object
    header: str = ""
    exact: bool = True  # whether the times have a fraction of a second
    status: str = "status"

    def text(self, requests=REQUESTS):
        return self.header + "".join(f"{self.line(request)}\n" for request in requests)


LOGS = {
    "nginx": Log("nginx", lambda r: combined(r.end, r, f" {r.duration:.3f}"), exact=False),
    "nginx, upstream first": Log(
        "nginx",
        lambda r: combined(r.end, r, f' "-" 0.001, 0.002 {r.duration:.3f}'),
        exact=False,
    ),
    "nginx, labelled": Log(
        "nginx",
        lambda r: combined(r.end, r, f' uct="0.001" rt={r.duration:.3f} urt="0.001, 0.002"'),
        exact=False,
    ),
    "nginx, with $msec": Log(
        "nginx", lambda r: combined(r.end, r, f" {r.end.timestamp():.3f} {r.duration:.3f}")
    ),
    "nginx, duration first": Log(
        "nginx", lambda r: combined(r.end, r, lead=f"{r.duration:.3f} ::1 - -"), exact=False
    ),
    "nginx, ISO times": Log(
        "nginx",
        lambda r: (
            f"::1 {r.end.isoformat(timespec='seconds')} {GET} {r.status} 5 rt:{r.duration:.3f}"
        ),
        exact=False,
    ),
    "ingress-nginx": Log(
        "nginx",
        lambda r: combined(r.end, r, f" 81 {r.duration:.3f} [a-80] [] 10.0.0.1:80 50 0.010 200 ab"),
        exact=False,
    ),
    "nginx in JSON": Log(
        "nginx",
        lambda r: json.dumps(
            {"msec": f"{r.end.timestamp():.3f}", "status": r.status, "request_time": r.duration}
        ),
    ),
    "Apache": Log(
        "apache",
        lambda r: combined(r.start, r, f" {1000 * r.ms}", 'a.example.org:80 ::1 - a [b] \\"c'),
        exact=False,
    ),
    "Traefik": Log(
        "traefik",
        lambda r: combined(r.start, r, f' 7 "web@docker" "http://10.0.0.1:80" {r.ms}ms'),
        exact=False,
    ),
    "Traefik in JSON": Log(
        "traefik",
        lambda r: json.dumps(
            {"DownstreamStatus": r.status, "Duration": r.ms * 10**6, "StartUTC": iso(r.start, 9)}
            | {"time": iso(r.end)}
        ),
        '{"level":"info","msg":"Starting","time":"2025-01-06T08:00:00Z"}\n',
        status="DownstreamStatus",
    ),
    "Caddy": Log("caddy", caddy, '{"ts":1736150000.5,"msg":"serving initial configuration"}\n'),
    "HAProxy": Log(
        "haproxy",
        lambda r: haproxy(r, "0/0/-1/6", f"{r.status} 306 - - ---- 1/1/0/0/0 0/0 {{a b|}} {GET}"),
    ),
    "HAProxy TCP": Log("haproxy", lambda r: haproxy(r, "0/1", "306 -- 1/1/0/0/0 0/0"), status=""),
    "Envoy": Log(
        "envoy",
        lambda r: f'[{iso(r.start)}] {GET} {r.status} - 0 50 {r.ms} - "-" "{AGENT}" "i" "h" "u"',
    ),
    "Envoy of Istio": Log(
        "envoy",
        lambda r: f'[{iso(r.start)}] {GET} {r.status} UF,URX via_upstream - "-" 0 50 {r.ms} 2 "-"',
    ),
    "ALB": Log("alb", lambda r: f"h2 {elb(r.end, r)}"),
    "ELB": Log("elb", lambda r: elb(r.start, r)),
    "IIS": Log(
        "iis",
        lambda r: f"{r.end:%Y-%m-%d %H:%M:%S} GET /a {r.status} {r.ms}",
        "#Software: Microsoft Internet Information Services 10.0\n"
        "#Fields: date time cs-method cs-uri-stem sc-status time-taken\n",
        exact=False,
    ),
    "CloudFront": Log(
        "cloudfront",
        lambda r: f"{r.end.date()}\t{r.end:%H:%M:%S}\tLAX1\t{r.status}\t{r.duration:.3f}",
        "#Version: 1.0\n#Fields: date time x-edge-location sc-status time-taken\n",
        exact=False,
    ),
    "k6": Log(
        "k6",
        lambda r: "\n".join(
            f"{metric},{int(r.end.timestamp())},{value:.6f},{r.status}"
            for metric, value in [("http_reqs", 1), ("http_req_duration", r.ms), ("vus", 3)]
        ),
        "metric_name,timestamp,metric_value,status\n",
        exact=False,
    ),
    "k6 in JSON": Log("k6", k6_json, status="data.tags.status"),
    "JMeter": Log(
        "jmeter",
        lambda r: (
            f"{millis(r.start)},{r.ms},home,{r.status},OK\n"
            f'{millis(r.start)},{r.ms},all,200,"Number of samples in transaction : 1, failing : 0"'
        ),
        "timeStamp,elapsed,label,responseCode,responseMessage\n",
        status="responseCode",
    ),
    "JMeter in XML": Log(
        "jmeter",
        lambda r: (
            f'<sample t="9" ts="{millis(r.start)}" rm="Number of samples in transaction : 1">\n'
            f'  <httpSample t="{r.ms}" lt="1" ts="{millis(r.start)}" rc="{r.status}">\n'
            "    <responseData>a page\nof text</responseData>\n  </httpSample>\n</sample>"
        ),
        '<?xml version="1.0" encoding="UTF-8"?>\n<testResults version="1.2">\n',
        status="responseCode",
    ),
    "Envoy in JSON": Log(
        "envoy",
        lambda r: json.dumps({"start_time": iso(r.start), "duration": r.ms, "upstream_host": "a"}),
        status="",
    ),
    "Gatling": Log(
        "gatling",
        lambda r: (
            f"USER\ts\tSTART\t{millis(r.start)}\n"
            f"REQUEST\t\thome page\t{millis(r.start)}\t{millis(r.end)}\tOK\t "
        ),
        "RUN\tSim\tsim\t1736153999000\t \t3.10.5\n",
        status="",
    ),
    "Gatling 2": Log(
        "gatling",
        lambda r: f"REQUEST\ts\t12\tg\thome\t{millis(r.start)}\t{millis(r.end)}\tKO\tslow",
        status="",
    ),
    "Standard Workload Format": Log(
        "swf",
        lambda r: f" 1 {int(r.arrival)} 5 {r.duration} 4 -1 -1 4 100 -1 {r.status}" + " -1" * 7,
        "; Version: 2.2\n; UnixStartTime: 1736154000\n;\n",
        exact=False,
    ),
}

# What stands around a line in a container's log. The runtime's own time is later.
WRAPPERS = {
    "CRI": lambda line: f"2025-01-06T10:00:00.123456789Z stdout F {line}",
    "CRI, in parts": lambda line: (
        f"2025-01-06T10:00:00.1+00:00 stdout P {line[:25]}\n"
        f"2025-01-06T10:00:00.2+00:00 stdout F {line[25:]}"
    ),
    "Docker's file": lambda line: json.dumps(
        {"log": f"{line}\n", "stream": "stdout", "time": "2025-01-06T10:00:00.1Z"},
        separators=(",", ":"),
    ),
    "docker logs": lambda line: f"2025-01-06T10:00:00.123456789Z {line}",
    "docker compose": lambda line: f"web-1  | {line}",
}
