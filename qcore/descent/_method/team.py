"""The workers of one search, for work within a step. No answer depends on how many there are."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any, Self, TypeVar

from qcore._run.workers import Pool, result_of, stop_if_asked
from qcore._types import Workers

_T = TypeVar("_T")
_TASKS_PER_WORKER = 2  # one that runs and one that waits


class Team:
    """Work on shared memory runs on its `threads`: just the caller's, if `workers` is borrowed."""

    def __init__(self, workers: Workers) -> None:
        self.pool = Pool(workers)
        self.threads = 1 if self.pool.borrowed else self.pool.size()
        self._spare = Pool(max(self.threads - 1, 1))  # those that work beside the caller

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.close()
        self._spare.close()

    def later(self, function: Callable[..., _T], *arguments: Any) -> Callable[[], _T]:
        """Offer a call to a spare thread. Asking for its result makes it, if none has begun to."""
        call = partial(function, *arguments)
        if self.threads == 1:
            return call
        future = self._spare.submit(call)
        return lambda: call() if future.cancel() else future.result()

    def together(self, work: Callable[[int], object]) -> None:
        """Call `work(k)` on each thread k that is free in time. Any one call could do it all."""
        futures = [self._spare.submit(work, k) for k in range(1, self.threads)]
        work(0)
        for future in [future for future in futures if not future.cancel()]:
            future.result()

    def on_threads(self, function: Callable[[Any], _T], items: Iterable[Any]) -> Iterator[_T]:
        """As `map`, for a function that must stay in this process."""
        return map(function, items) if self.threads == 1 else self.on_workers(function, items)

    def on_workers(self, function: Callable[[Any], _T], items: Iterable[Any]) -> Iterator[_T]:
        """As `map`, with a few calls under way on each worker."""
        flying: deque[Future[_T]] = deque()
        window = _TASKS_PER_WORKER * self.pool.size()
        try:
            for item in items:
                stop_if_asked()
                flying.append(self.pool.submit(function, item))
                if len(flying) > window:
                    yield result_of(flying.popleft())
            while flying:
                yield result_of(flying.popleft())
        finally:
            for future in flying:
                future.cancel()


ALONE = Team(1)
