"""qcore's own error, and warnings that point at the caller's line."""

import contextlib
import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class InputError(ValueError):
    """A file that can't be used. The message names the file, the cause and, if any, the line."""

    __module__ = "qcore"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside qcore."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Yield a list that takes the messages of this thread's `warn`, which then issues none."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


class _InThisThread(threading.local):
    """Stands for the pattern of a warning filter, and matches in one thread alone.

    Both answers come from C, so that no thread switch falls within a search of the filters.
    """

    match: Any = ().__contains__  # no text is in it

    def __repr__(self) -> str:
        return "<any message, in one thread>"


@contextlib.contextmanager
def muted(message: str = "") -> Iterator[None]:
    """Ignore the warnings of this thread, from any library, that start with `message`.

    `warnings.catch_warnings` swaps a list that all threads share, so two threads that overlap in
    it can leave every warning switched off. This adds one filter of its own, and removes that one.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # each thread has its own filters
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", re.escape(message))
            yield
        return
    pattern = _InThisThread()
    pattern.match = re.compile(re.escape(message)).match
    filters: Any = warnings.filters
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # for any copy of the list that another thread made meanwhile
        with contextlib.suppress(ValueError):
            filters.remove(entry)
