"""Mock servers that sleep, and a client that keeps to a timetable. All is on loopback."""

import asyncio
import contextlib
import math

HOST = "127.0.0.1"


class MockServer:
    """Serves `GET /WORK` one request at a time, in order, and answers with its number."""

    def __init__(self, number, speed):
        self.number, self.speed, self.free, self.handlers = number, speed, 0.0, set()

    async def start(self):
        self.listener = await asyncio.start_server(self.handle, HOST, 0)
        return f"{HOST}:{self.listener.sockets[0].getsockname()[1]}"

    def kill(self):
        """Stop listening and drop every connection, as the death of a process does."""
        self.listener.close()
        for handler in self.handlers:
            handler.cancel()

    async def handle(self, reader, writer):
        self.handlers.add(asyncio.current_task())
        with contextlib.suppress(asyncio.CancelledError, asyncio.IncompleteReadError, OSError):
            work = float((await reader.readuntil(b"\r\n\r\n")).split()[1][1:])
            now = asyncio.get_running_loop().time()
            self.free = max(now, self.free) + work / self.speed
            await asyncio.sleep(self.free - now)
            head = b"HTTP/1.0 200 OK\r\nConnection: close\r\nContent-Length: 1\r\n\r\n"
            writer.write(head + b"%d" % self.number)
        writer.close()
        self.handlers.discard(asyncio.current_task())


async def send(port, due, work, longest):
    """The latency from the time `due` and the server that answered; NaN and -1 if none did."""
    clock = asyncio.get_running_loop().time
    await asyncio.sleep(due - clock())
    with contextlib.suppress(OSError):
        async with asyncio.timeout(longest):
            reader, writer = await asyncio.open_connection(HOST, port)
            with contextlib.closing(writer):
                writer.write(b"GET /%.9f HTTP/1.0\r\n\r\n" % work)
                answer = await reader.read()
        if answer[9:12] == b"200":
            return clock() - due, int(answer[-1:])
    return math.nan, -1
