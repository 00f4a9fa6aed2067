"""What a family hands to the runner."""

import abc
from collections.abc import Mapping
from typing import Any, Generic, TypeVar, cast

Running = TypeVar("Running", bound=Mapping[str, Any])
Summary = TypeVar("Summary", bound=Mapping[str, Any])


class Job(abc.ABC, Generic[Running, Summary]):
    """Independent replicas, each of which carries an explicit state from chunk to chunk.

    `Running` is the TypedDict of that state and `Summary` that of what a replica contributes.
    Checkpoints hold both, so their keys are part of the file format.

    A job must pickle, and threads share it, so its methods change only the state they are given.
    """

    replicas: int = 1
    # What tells this job from others of the same call, such as the point it evaluates. A stored
    # step is reused only under an equal key.
    key: object = None

    @abc.abstractmethod
    def start(self, index: int) -> Running:
        """The first state of a replica, seeded from the job's seed and `index`."""

    @abc.abstractmethod
    def advance(self, state: Running) -> float:
        """Run one chunk of at most about 50 ms, in place, and return the budget it spent.

        The last chunk sets `state["done"] = True`. Chunks must not depend on the clock.
        """

    def summary(self, state: Running) -> Summary:
        """What a finished replica contributes."""
        return cast(Summary, state)

    def merge(self, total: Summary | None, summary: Summary) -> Summary:
        """Add the next replica, in index order. By default they are listed under "replicas"."""
        return cast(Summary, {"replicas": [*(total["replicas"] if total else []), summary]})

    def reusable(self, total: Summary | None, waiting: Mapping[str, Any]) -> dict[str, Any] | None:
        """Of the replicas that a checkpoint holds as finished, the summaries to keep, by index.

        The others run again. None keeps them all.
        """
        return None
