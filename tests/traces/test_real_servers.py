"""Logs that real nginx and HAProxy write on loopback. It skips where they are not installed."""

import http.client
import http.server
import os
import shutil
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import qcore

PAUSES = [0.9, 0.05, 0.3, 0.15, 0.6, 0.1, 0.45, 0.2]  # seconds; a request asks for its own
GAP = 0.08
NGINX = """
daemon off; master_process off; pid {folder}/pid; error_log {folder}/error.log;
events {{}}
http {{
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    log_format timed '$host $remote_addr - $remote_user [$time_local] "$request" $status '
        '$body_bytes_sent "$http_referer" "$http_user_agent" $request_time $upstream_response_time';
    access_log {folder}/timed.log timed;
    access_log {folder}/combined.log combined;
    server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://127.0.0.1:{backend}; }} }}
}}
"""
HAPROXY = """
global
    log stdout local0
frontend web
    mode http
    bind 127.0.0.1:{port}
    log global
    option httplog
    option dontlognull
    capture request header User-Agent len 64
    timeout client 5s
    default_backend app
backend app
    mode http
    timeout connect 5s
    timeout server 5s
    server one 127.0.0.1:{backend}
"""


class Slow(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        time.sleep(float(self.path[1:]))
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


def send(port, at):
    """Return when the request was sent, and how long it took."""
    time.sleep(at * GAP)
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    headers = {"User-Agent": 'a "b" [c], d', "Authorization": "Basic YSBbYl0gImM6eA=="}
    start = time.time()
    connection.request("GET", f"/{PAUSES[at]}", headers=headers)
    assert connection.getresponse().status == 200
    connection.close()
    return start, time.time() - start


@contextmanager
def running(name, flag, config, folder):
    """Start a proxy in front of a slow server, and yield its port."""
    program = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if program is None:
        pytest.skip(f"{name} is not installed")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Slow) as backend:
        threading.Thread(target=backend.serve_forever, args=[0.01], daemon=True).start()
        path = folder / "config"
        path.write_text(config.format(folder=folder, port=port, backend=backend.server_port))
        with (folder / "output.log").open("wb") as output:
            proxy = subprocess.Popen([program, flag, path], stdout=output)
        try:
            for _ in range(500):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.01)
            yield port
            time.sleep(0.2)  # a line is logged just after its response
        finally:
            proxy.terminate()
            proxy.wait()
            backend.shutdown()


@pytest.mark.parametrize(
    ("name", "flag", "config", "file", "resolution"),
    [("nginx", "-c", NGINX, "timed.log", 1), ("haproxy", "-f", HAPROXY, "output.log", 0.005)],
    ids=["nginx", "haproxy"],
)
def test_what_was_sent_is_read(tmp_path, name, flag, config, file, resolution):
    with running(name, flag, config, tmp_path) as port, ThreadPoolExecutor(len(PAUSES)) as pool:
        sent = list(pool.map(send, [port] * len(PAUSES), range(len(PAUSES))))
    whole = qcore.read_requests(tmp_path / file)
    assert name in whole.to_dict()["format"].lower()
    assert len(whole) == qcore.read_trace(tmp_path / file).values.sum() == len(PAUSES)
    if name == "nginx":
        assert len(qcore.read_requests(tmp_path / "combined.log")) == len(PAUSES)
    for pause, (start, taken) in zip(PAUSES, sent, strict=True):
        log = qcore.read_requests(tmp_path / file, value="duration", where={"path": f"/{pause}"})
        # The proxy's span lies between the server's and the client's, to its millisecond.
        assert pause - 0.005 <= log.work[0] <= taken + 0.05
        if name == "nginx":
            slack = taken - pause + resolution
            assert np.abs(log.start.timestamp() - start) <= slack + 0.05
    if name == "haproxy":  # its times are local, so only their differences are compared
        starts = np.sort([start for start, _ in sent])
        slack = max(taken - pause for pause, (_, taken) in zip(PAUSES, sent, strict=True))
        assert whole.times == pytest.approx(starts - starts[0], abs=slack + resolution)
