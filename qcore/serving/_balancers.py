"""A policy and a pool as the configuration of nginx, HAProxy or Envoy."""

import json
import math
import re
from collections.abc import Callable
from typing import NamedTuple

from qcore.serving._system import Server, System

LARGEST_WEIGHT = 256  # HAProxy's limit; the other two allow more
_FIRST_PORT = 8001  # of the addresses that stand in for those not given
# A host name, an IPv4 address or a bracketed IPv6 one, and perhaps a port. Nothing that matches has
# a meaning of its own in any of the three languages, but for nginx's prefix "unix:".
_ADDRESS = re.compile(
    r"(?!unix:)([a-z0-9][\w.-]{0,252}|\[[0-9a-f:.]{2,45}\])(?::([1-9]\d{0,4}))?", re.I | re.A
)


class Method(NamedTuple):
    name: str  # in the balancer's own words
    differs: str = ""  # how its rule departs from the policy's


class Endpoint(NamedTuple):
    host: str
    port: int
    comment: str

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def _endpoint(index: int, server: Server) -> Endpoint:
    """A name that is no address stays text: in a comment, with all but plain ASCII escaped."""
    found = _ADDRESS.fullmatch(server.name or "")
    if found and int(found[2] or 80) < 2**16:
        return Endpoint(found[1], int(found[2] or 80), "")
    who = f"server {index}" if server.name is None else json.dumps(server.name[:200])
    return Endpoint("127.0.0.1", _FIRST_PORT + index, f"  # replace by the address of {who}")


def _most_held(server: Server) -> float:
    return server.concurrency + server.queue


def _nginx(method: Method, system: System, weights: list[int], limit: float | None) -> str:
    # Without a zone, each worker process would keep counts of its own.
    lines = [f"zone pool {max(64, 2 * len(weights))}k;", *([f"{method.name};"] * bool(method.name))]
    for index, (server, weight) in enumerate(zip(system.servers, weights, strict=True)):
        endpoint, most = _endpoint(index, server), _most_held(server)
        options = f"weight={weight}" if weight else "down"
        options += f" max_conns={most:.0f}" if most < math.inf else ""
        lines.append(f"server {endpoint} {options};{endpoint.comment}")
    return "\n".join(["upstream pool {", *(f"    {line}" for line in lines), "}", ""])


def _haproxy(method: Method, system: System, weights: list[int], limit: float | None) -> str:
    """`limit` is that of a central queue, or None if there is none."""
    lines, rows = ["mode http", f"balance {method.name}"], list(enumerate(system.servers))
    if limit is None:
        room = sum(_most_held(server) for index, server in rows if weights[index])
    else:
        room = limit + float(system._places.sum())
        rows.sort(key=lambda row: -row[1].speed)  # `balance first` fills them in this order
        if 0 < system.patience.mean < math.inf and not system.patience._variance:
            lines.append(f"timeout queue {math.ceil(1000 * system.patience.mean)}ms")
    if room < math.inf:
        lines.append(f"http-request deny deny_status 503 if {{ be_conn gt {room:.0f} }}")
    for index, server in rows:
        endpoint = _endpoint(index, server)
        most = _most_held(server) if limit is None else server.concurrency
        options = f"weight {weights[index]}" + (f" maxconn {most:.0f}" if most < math.inf else "")
        lines.append(f"server s{index} {endpoint} {options}{endpoint.comment}")
    return "\n".join(["backend pool", *(f"    {line}" for line in lines), ""])


def _envoy(method: Method, system: System, weights: list[int], limit: float | None) -> str:
    lines = [
        "clusters:",
        "- name: pool",
        "  type: STRICT_DNS",
        f"  lb_policy: {method.name}",
        "  load_assignment:",
        "    cluster_name: pool",
        "    endpoints:",
        "    - lb_endpoints:",
    ]
    for index, (server, weight) in enumerate(zip(system.servers, weights, strict=True)):
        host, port, comment = _endpoint(index, server)
        if weight:
            lines += [
                "      - endpoint:",
                "          address:",
                f'            socket_address: {{address: "{host.strip("[]")}", port_value: {port}}}'
                + comment,
                f"        load_balancing_weight: {weight}",
            ]
    return "\n".join([*lines, ""])


WRITERS: dict[str, Callable[[Method, System, list[int], float | None], str]] = {
    "nginx": _nginx,
    "haproxy": _haproxy,
    "envoy": _envoy,
}
