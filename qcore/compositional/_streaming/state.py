"""What a stream stores. Checkpoints and saved tuners hold these keys, so they never change."""

from typing import TypedDict

from qcore._types import Floats, Ints


class StreamState(TypedDict):
    """Each method adds its own keys beside these."""

    step: int  # the steps taken
    warmed: bool  # whether the means have had their first rows
    point: Floats  # x, then the running estimates of the inner means
    last: Floats  # the last x at which all was seen to be finite
    totals: Floats  # of x over two windows of steps: the one before, and the current one
    opened: Ints  # the steps at which those began
