"""How many slots a lane runs before it is measured."""

from qcore._kernels.common import draws
from qcore._stats import moments
from qcore._types import Floats
from qcore.routing._relaxation_time import WARM_UP_TIMES, Relaxation
from qcore.routing._system import System

_FEWEST_SLOTS = 4  # chosen, for queues that seem to have no memory at all
_MOST_SLOTS = 1e18  # within a 64-bit count
# Chosen: a rise of so many standard errors doubles the warm-up. By chance, 1 in 10,000 does.
_CLEAR_RISE = 4
# Chosen: a trace's backlog rises and falls by itself, so there the doubling stops at one part in
# so many of the longest warm-up.
_PARTS_ON_A_TRACE = 16


def warm_up_slots(relaxation: Relaxation, slots: float) -> int:
    """Enough for the start to fade well below the standard error of a run of `slots`.

    For the relaxation time τ, the bias fades as exp(-t / τ) and the error is about sqrt(τ / slots).
    They are equal at t = τ log(slots / τ) / 2, and a few times τ come on top.
    """
    times = WARM_UP_TIMES + 0.5 * draws.log(max(slots / max(relaxation.time, 1), 1))
    # A power of two, so that neighbouring settings with one seed share their warm-up's draws too.
    return 1 << int(min(times * relaxation.time + _FEWEST_SLOTS, _MOST_SLOTS)).bit_length()


class WarmUp:
    """It lasts `first` slots. If the relaxation time is rough, it doubles while backlogs rise."""

    def __init__(self, system: System, relaxation: Relaxation, wanted: int, longest: int) -> None:
        self.longest = longest
        self.may_double = relaxation.rough and not relaxation.unstable.any()
        # Two whole passes show whether a backlog creeps up, which the trace's swings would hide.
        creeps = relaxation.may_creep and system.failure.min() * wanted < 1
        by_passes = creeps and wanted < 2 * system._period <= longest
        self.first = 2 * system._period if by_passes else min(wanted, longest)
        self.sees_swings = bool(system._period) and not by_passes

    def revised(self, slots: int, rise: Floats) -> int:
        """Its length after `slots`, given the (server, lane) backlogs' rise since the last look."""
        if not self.may_double or (self.sees_swings and _PARTS_ON_A_TRACE * slots >= self.longest):
            return slots
        found = moments.estimate(moments.of(rise.T.copy()))
        rising = (found.mean > _CLEAR_RISE * found.stderr).any()
        return min(2 * slots, self.longest) if rising else slots
