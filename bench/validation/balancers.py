"""nginx and HAProxy on a loopback port, around the configuration that qcore wrote."""

import asyncio
import contextlib
import os
import re
import shutil
import socket
import subprocess

from bench.validation.mock import HOST

# One process, so that it ends at once when it is stopped.
NGINX = """daemon off;
master_process off;
pid {folder}/pid;
events {{}}
http {{
access_log off;
client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
uwsgi_temp_path {folder}; scgi_temp_path {folder};
{pool}
server {{
listen {host}:{port};
location / {{ proxy_pass http://pool; proxy_next_upstream {next}; }}
}}
}}
"""
HAPROXY = """global
    nbthread 1
    maxconn 500
defaults
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    timeout queue 60s
frontend door
    mode http
    bind {host}:{port}
    default_backend pool
{pool}"""


def program(balancer):
    path = shutil.which(balancer, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if path is None:
        raise SystemExit(f"{balancer} is not installed; on Debian: apt-get install nginx haproxy")
    return path


def version(balancer):
    done = subprocess.run([program(balancer), "-v"], capture_output=True, text=True, check=True)
    return re.search(r"\d+\.\d+\.\d+", done.stdout + done.stderr)[0]


@contextlib.asynccontextmanager
async def running(balancer, pool, folder, *, retry):
    """Yields its port, and stops it afterwards. With `retry`, nginx passes a failed attempt on."""
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    template, path = {"nginx": NGINX, "haproxy": HAPROXY}[balancer], folder / "balancer.conf"
    settings = {"folder": folder, "host": HOST, "port": port, "next": "error" if retry else "off"}
    path.write_text(template.format(pool=pool, **settings))
    options = {"nginx": ["-e", folder / "log", "-c", path], "haproxy": ["-db", "-f", path]}
    process = subprocess.Popen([program(balancer), *options[balancer]])
    try:
        await asyncio.sleep(2)
        if process.poll() is not None:
            raise SystemExit(f"{balancer} refused its configuration:\n{path.read_text()}")
        yield port
    finally:
        process.terminate()
        process.wait()
