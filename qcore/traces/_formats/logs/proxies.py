"""The logs of proxies and load balancers, each as its maker's manual defines it."""

from __future__ import annotations

import re
from dataclasses import replace

from qcore.traces._formats.logs.words import LEAD, Field, WordLog, request_fields

_ISO = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+)"

# HAProxy's Configuration Manual, "HTTP log format" and "TCP log format". The time is the start of
# the request, and the timers are milliseconds: TR/Tw/Tc/Tr/Ta, or Tw/Tc/Tt.
_HAPROXY_LINE = r"\[\d\d/\w{3}/\d{4}:[\d:.]+\] \S+ \S+/\S+ (?:-?\d+/){%d}\+?\d+ "
_HAPROXY_NAMES = {
    "frontend": Field(1),
    "backend": Field(2, ("/", 0)),
    "server": Field(2, ("/", 1)),
}
_HAPROXY_HTTP = WordLog(
    "HAProxy log",
    {
        "status": Field(4),
        "bytes": Field(5),
        "duration": Field(3, ("/", 4), "ms"),
        **{
            name: Field(3, ("/", at), "ms")
            for at, name in enumerate(["receive_time", "queue_time", "connect_time", "server_time"])
        },
        **_HAPROXY_NAMES,
        **request_fields(11),
    },
    check=3,
    notices=re.compile(
        r"haproxy\[\d+\]: |^\[(?:NOTICE|WARNING|ALERT)\]|\b(?:Proxy|Server) \S+ (?:st|is )"
        r"|: SSL handshake failure|: Connection "
    ),
)
_HAPROXY_TCP = replace(
    _HAPROXY_HTTP,
    form="HAProxy TCP log",
    fields={
        "bytes": Field(4),
        "duration": Field(3, ("/", 2), "ms"),
        "queue_time": Field(3, ("/", 0), "ms"),
        **_HAPROXY_NAMES,
    },
)


def _envoy(form: str, received: int) -> WordLog:
    """Envoy's "Default Format String". The time is the start. Istio adds three words to it."""
    fields = {
        "status": Field(2),
        "bytes": Field(received + 1),
        "duration": Field(received + 2, unit="ms"),
        "upstream_time": Field(received + 3, unit="ms"),
        "bytes_received": Field(received),
        "flags": Field(3),
        **request_fields(1),
        "agent": Field(received + 5),
        "host": Field(received + 7),
        "upstream": Field(received + 8),
    }
    notices = re.compile(r"^\[[^\]]*\]\[\d+\]\[\w+\]|^\S+\t(?:debug|info|warn|warning|error)\t")
    return WordLog(form, fields, check=received + 2, notices=notices)


_ENVOY_LINE = rf'\[{_ISO}\] "[^"]*" \d+ (?:-|[A-Z][A-Za-z,]*) %s\d+ \d+ \d+ [-\d]'

# "Access logs for your Classic Load Balancer": the time is when the request was received, and three
# processing times follow, in seconds. An Application Load Balancer has the same words, but puts a
# type before the time, which is that of the response.
_ELB_LINE = rf"{_ISO} \S+ \S+:\d+ \S+ (?:-?[\d.]+ ){{3}}[-\d]+ [-\d]+ \d+ \d+"
_ELB = WordLog(
    "AWS ELB log",
    {
        "status": Field(7),
        "bytes": Field(10),
        "duration": Field(4, unit="s", added=2),
        "request_processing_time": Field(4, unit="s"),
        "target_processing_time": Field(5, unit="s"),
        "response_processing_time": Field(6, unit="s"),
        "target_status": Field(8),
        "bytes_received": Field(9),
        "elb": Field(1),
        "target": Field(3),
        **request_fields(11),
        "agent": Field(12),
    },
    check=10,
    bracketed=False,
)
_ALB = replace(
    _ELB, form="AWS ALB log", fields={**_ELB.fields, "type": Field(LEAD, (" ", 0))}, ends=True
)

FORMATS = [
    _HAPROXY_HTTP.format(("haproxy",), _HAPROXY_LINE % 4),
    _HAPROXY_TCP.format(("haproxy",), _HAPROXY_LINE % 2),
    _envoy("Envoy log", 4).format(("envoy",), _ENVOY_LINE % ""),
    _envoy("Envoy log of Istio", 7).format(("envoy",), _ENVOY_LINE % r'\S+ \S+ "[^"]*" '),
    _ALB.format(("alb",), rf"(?:^| )(?:https?|h2|grpcs?|wss?) {_ELB_LINE}"),
    _ELB.format(("elb",), _ELB_LINE),
]
