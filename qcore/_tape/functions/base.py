"""What every function offers, whether or not it could be traced."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypedDict

from qcore._tape.backends.program import NO_ROWS, Program
from qcore._tape.graph.nodes import Graph
from qcore._tape.graph.operations import Op
from qcore._types import Floats

Variables = Sequence[int] | None

#: Pickles hold records, so a change to their keys or meaning needs a new version and a migration.
RECORD_VERSION = 1


class Record(TypedDict):
    """A function as plain data. Each kind adds what defines it."""

    version: int
    kind: str
    name: str


class Function:
    """`size` outputs of a point of `inputs` numbers and a row of `columns` numbers.

    Results are flat: the values, then from `order` 1 the Jacobian by rows, then at `order` 2 the
    Hessian of each output. With `variables`, derivatives are in those coordinates alone.

    The defaults are those of a function about which nothing is known.
    """

    name: str
    inputs: int
    columns: int
    size: int
    #: Whether it is all graph: then it can `write` itself, and runs without Python on any worker.
    has_tape = False
    #: False where the slope in the point may jump.
    smooth = False
    #: Whether the value itself may jump as the point moves.
    stepped = True
    #: The operations of its tape at which the slope may jump.
    kinks: frozenset[Op] = frozenset()

    #: What the first release's files know it by, if that release could only call it.
    _released_identity: object = None

    @cached_property
    def separable(self) -> bool:
        """Whether its mean follows from means free of the point, so that rows cost nothing more."""
        return not self.columns

    @cached_property
    def hides_poles(self) -> bool:
        """Whether it may have poles that its `divisors` do not show."""
        return True

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        """Return the program for means over rows; with `one`, a faster one for a single row."""
        raise NotImplementedError

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        """Return a row of results for each row."""
        raise NotImplementedError

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        """Return the values at each of many points, for one row."""
        raise NotImplementedError

    def write(self, graph: Graph, point: Sequence[int], row: Sequence[int]) -> list[int]:
        """Write its tape into another graph, on nodes of that graph, and return its outputs."""
        raise NotImplementedError

    def weighted(self) -> "Function":
        """For a tape: the function of the point and then a weight for each output, which returns
        the outputs and then the gradient of their weighted sum."""
        raise NotImplementedError

    def divisors(self) -> Program | None:
        """Return the factors of the point that its tape divides by, but not under a `where`."""
        return None

    def record(self) -> Record:
        """Return what defines it, as plain data, public models and the user's own functions."""
        raise NotImplementedError

    def _stored(self) -> Record:
        return self.record()
