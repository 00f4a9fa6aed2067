"""The search that `size` and `headroom` share: the lowest rung of a ladder that is shown to do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from qcore._errors import warn
from qcore._run.result import Result
from qcore._types import Floats
from qcore.serving._planning import bursts
from qcore.serving._planning.judge import Judge, Verdict, misses
from qcore.serving._planning.work import too_much_work
from qcore.serving._policies import Policy
from qcore.serving._simulation.error_bars import Findings
from qcore.serving._system import System


class Ladder(ABC):
    """Pools on whole-numbered rungs. A higher one has more capacity for its traffic."""

    start: int
    first_step: int

    @abstractmethod
    def pool(self, rung: int) -> tuple[System, Policy]: ...

    @abstractmethod
    def x(self, rung: int) -> float:
        """What the user calls that rung."""

    @abstractmethod
    def moved(self, rung: int, step: int) -> int:
        """At most `step` further, up or down. At the ladder's end that is `rung` itself."""

    @abstractmethod
    def at_the_top(self, rung: int) -> str:
        """Why nothing will do, if the highest rung fails."""

    def typical(self, rung: int) -> bool:
        """Whether what fails there without any crowding fails on all higher rungs too."""
        return True


class OutOfReachError(Exception):
    """No rung will do, and the message says why."""


class Search:
    def __init__(self, judge: Judge, ladder: Ladder) -> None:
        self._judge, self._ladder = judge, ladder
        self._verdicts: dict[int, Verdict] = {}

    def lowest(self, system: System) -> tuple[int, Verdict]:
        """Find it, allow for the bursts that a log lacks, and confirm it on enough crashes."""
        if reason := too_much_work(system, self._judge.slo):
            raise OutOfReachError(reason)
        rung = self._first(self._met, self._ladder.start, self._ladder.first_step, down=True)
        if self._findings(rung).experiment.blocks and not self._ample(rung):
            bound = self._bound(rung)
            rung = self._first(lambda r: self._met(r) and (r >= bound or self._ample(r)), rung)
        if self._findings(rung).rare_crashes():
            rung = self._first(self._confirmed, rung)
        return rung, self._verdicts[rung]

    def _verdict(self, rung: int, *, final: bool = False) -> Verdict:
        if final or rung not in self._verdicts:
            x, pool = self._ladder.x(rung), self._ladder.pool(rung)
            self._verdicts[rung] = self._judge.verdict(x, *pool, final=final)
        return self._verdicts[rung]

    def _met(self, rung: int) -> bool:
        return self._verdict(rung).met

    def _confirmed(self, rung: int) -> bool:
        return self._verdict(rung, final=True).met

    def _findings(self, rung: int) -> Findings:
        found = self._verdicts[rung].findings
        assert found is not None  # since the pool has met the objective
        return found

    def _ample(self, rung: int) -> bool:
        return bursts.is_ample(self._findings(rung), self._judge.slo, self._judge.confidence)

    def _first(
        self, test: Callable[[int], bool], high: int, step: int = 1, *, down: bool = False
    ) -> int:
        """Gallop until the test turns, then bisect. Only with `down` may it lie below `high`."""
        ladder, low = self._ladder, high - 1
        while not test(high):
            verdict, down = self._verdicts[high], False
            if ladder.typical(high) and (reason := self._judge.out_of_reach(verdict)):
                raise OutOfReachError(reason)
            low, high, step = high, ladder.moved(high, step), 2 * step
            if high == low:
                raise OutOfReachError(ladder.at_the_top(high))
        while down and (low := ladder.moved(high, -step)) < high and test(low):
            high, step = low, 2 * step
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if test(middle) else (middle, high)
        return high

    def _bound(self, top: int) -> float:
        """The upper confidence bound of the rung that traffic like the log needs."""
        slo, blocks = self._judge.slo, len(self._findings(top).requests[-1])
        if blocks < 2:
            return top

        def shares(rung: int) -> Floats:
            return bursts.misses_without_each(self._verdict(rung).findings, slo, blocks)

        allowed = 1 - slo.quantile
        rung = self._first(
            lambda r: self._verdict(r).attainment.mean >= slo.quantile, top, down=True
        )
        step = 1
        while (shares(rung) <= allowed).any() and (lower := self._ladder.moved(rung, -step)) < rung:
            rung, step = lower, 2 * step
        rungs = sorted(r for r in self._verdicts if rung <= r <= top)
        table = np.array([shares(r) for r in rungs])
        return bursts.jackknife_bound(rungs, table, allowed, self._judge.confidence)


def answer(judge: Judge, found: Findings, claim: str, more: str = "", **fields: Any) -> Result:
    """`found` is a fresh run of the rung. The `claim` gets its confidence, if the log bears it."""
    level = f"{100 * judge.confidence:g}% confidence"
    shortage = bursts.shortage(found, judge.slo, judge.confidence)
    message = f"{claim} at {level}{more}"
    if shortage:
        message = f"{claim}{more} by the best estimate, but the log is too short for {level}"
        warn(f"the log is too short for {level}: {shortage}")
    found.warn(means=False)
    share = found.report.attainment(judge.slo)
    return judge.recorder.result(
        fun=share.mean,
        estimate=share,
        success=True,
        confident=not shortage,
        message=message,
        misses=misses(found, judge.slo),
        **fields,
    )


def no_answer(judge: Judge, message: str, *fields: str) -> Result:
    nothing = dict.fromkeys(("x", "system", "report", "misses", *fields))
    return judge.recorder.result(message=message, confident=False, **nothing)
