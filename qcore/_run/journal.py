"""A run's steps, and when they reach its checkpoint."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from qcore._errors import warn
from qcore._run import checkpoints
from qcore._run.identity import Identity

# These are chosen, and decide only when a state is saved, never an answer.
FIRST_SAVE = 0.5  # seconds
SAVE_EVERY = 3.0  # seconds of work that a kill may lose, unless saving would then take more than
SAVE_SHARE = 0.01  # of the time

_open: set["Journal"] = set()  # in any thread of this process
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_open.clear)


class Journal:
    """The `seed` and the `steps` of the file at `path`, which is made if it is not there.

    A step is only ever replaced whole, so the list may be saved at any moment and by any thread.
    """

    def __init__(self, path: str, kind: str, identity: Identity, seed: int) -> None:
        self.name, self._path = path, os.path.join(os.getcwd(), path)  # a chdir may follow
        self._kind, self._identity = kind, identity
        self._lock = threading.RLock()  # a signal's handler may enter during a save
        self._timer: threading.Timer | None = None
        self._changed = False
        self.seed = seed
        self.steps: list[Any] = []
        if os.path.exists(path):
            state, stream = checkpoints.load(path, kind, identity)
            self.seed, self.steps = int(state["seed"], 16), state["steps"]
            if stream != checkpoints.STREAM_VERSION:
                warn(
                    f"{path} was written with another version of the random stream: the run goes "
                    "on to a valid answer, but not to the bits of an unbroken one"
                )
        else:
            self._save()  # fixes the seed, and finds a bad path before any work is done
        checkpoints.remove_drafts(path)
        self._due = time.monotonic() + FIRST_SAVE

    def _save(self) -> None:
        start = time.monotonic()
        state = {"seed": hex(self.seed), "steps": list(self.steps)}
        checkpoints.save(self._path, self._kind, self._identity, state)
        now = time.monotonic()
        self._changed, self._due = False, now + max(SAVE_EVERY, (now - start) / SAVE_SHARE)

    def flush(self) -> None:
        with self._lock:
            if self._changed:
                self._save()

    def replace(self, position: int, step: object) -> None:
        """Save the new step when that is due, even if the next one is long in coming."""
        with self._lock:
            self._changed = True
            self.steps[position] = step
            if (wait := self._due - time.monotonic()) <= 0:
                self._save()
            elif self._timer is None:
                self._timer = threading.Timer(wait, self._on_timer)
                self._timer.daemon = True
                self._timer.start()

    def _on_timer(self) -> None:
        # A failure leaves the save due, so the run's own thread meets it again and raises it.
        with self._lock, contextlib.suppress(OSError):
            self._timer = None
            self.flush()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Save on the way out, whichever way that is."""
        with saving_on_sigterm():
            _open.add(self)
            try:
                yield
            finally:
                try:
                    if (timer := self._timer) is not None:
                        timer.cancel()
                    self.flush()
                finally:
                    _open.discard(self)


@contextlib.contextmanager
def saving_on_sigterm() -> Iterator[None]:
    """Let SIGTERM save every open journal before it ends the process.

    A program's own handler is left alone. Python lets only the main thread set one.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _save_and_end)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is _save_and_end:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _save_and_end(number: int, frame: object) -> None:
    for journal in list(_open):
        with contextlib.suppress(OSError):  # the last checkpoint stays whole
            journal.flush()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    raise SystemExit(128 + number)  # a container's first process survives the default action
