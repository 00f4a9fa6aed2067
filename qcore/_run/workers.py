"""Turns `workers=` into something that runs tasks."""

import contextlib
import numbers
import os
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from qcore import _checks as check
from qcore._types import Workers

MAX_THREADS = 1024

# `stop` is set in a pool's own threads, so that work in them can end soon after Ctrl-C.
_thread = threading.local()


class Stopped(BaseException):
    """Ends work in a thread whose caller has gone."""


def stop_if_asked() -> None:
    if hasattr(_thread, "stop") and _thread.stop.is_set():
        raise Stopped


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Parcel:
    """A value that travels as one plain pickle, so that its arrays arrive aligned.

    Dask would lay their bytes end to end, at any address, and a kernel may not read from those.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # which Dask brings

        return _arrived, (cloudpickle.dumps(self.value, protocol=4),)


def _arrived(data: bytes) -> _Parcel:
    return _Parcel(pickle.loads(data))


def _same(parcel: _Parcel) -> _Parcel:
    return parcel


def _call(*parcels: _Parcel) -> _Parcel:
    function, *arguments = (parcel.value for parcel in parcels)
    return _Parcel(function(*arguments))


def result_of(future: Future[Any]) -> Any:
    """Of a call that a Pool took."""
    result = future.result()
    return result.value if isinstance(result, _Parcel) else result


class Pool:
    """Threads of its own, or a borrowed executor or Dask client, which it leaves running."""

    def __init__(self, workers: Workers) -> None:
        self._client: Any = None
        self._executor: Executor | None = None
        self._threads = 0
        self._stop = threading.Event()
        if isinstance(workers, Executor):
            self._executor = workers
        elif hasattr(workers, "get_executor") and hasattr(workers, "nthreads"):
            self._client = workers
            self._executor = workers.get_executor(pure=False)
        elif isinstance(workers, numbers.Integral) and not isinstance(workers, bool):
            self._threads = cores() if workers == -1 else int(workers)
            if not 1 <= self._threads <= MAX_THREADS:
                raise ValueError(
                    f"workers must be from 1 to {MAX_THREADS}, or -1 for all cores, "
                    f"not {check.show(workers)}"
                )
        else:
            raise TypeError(
                "workers must be a number of threads, a concurrent.futures.Executor or a "
                f"Dask Client, not {check.show(workers)}"
            )

    @property
    def borrowed(self) -> bool:
        return self._threads == 0

    def size(self) -> int:
        """How many tasks can run at once. A cluster may grow or shrink."""
        if self._client is not None:
            return max(1, sum(self._client.nthreads().values()))
        return self._threads or getattr(self._executor, "_max_workers", None) or cores()

    def share(self, value: object) -> object:
        """Stands for `value` in tasks. Dask sends it once, and again if its holder dies."""
        if self._client is None:
            return value
        return self._client.submit(_same, _Parcel(value), pure=False)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._executor is None:
            self._executor = ThreadPoolExecutor(
                self._threads, "qcore", setattr, (_thread, "stop", self._stop)
            )
        if self._client is None:
            return self._executor.submit(function, *arguments)
        from distributed import Future as Shared

        parcels: list[Any] = [a if isinstance(a, Shared) else _Parcel(a) for a in arguments]
        return self._executor.submit(_call, _Parcel(function), *parcels)

    def close(self) -> None:
        self._stop.set()
        if self._executor is not None and not self.borrowed:
            with contextlib.suppress(RuntimeError):
                self._executor.shutdown(wait=False, cancel_futures=True)
