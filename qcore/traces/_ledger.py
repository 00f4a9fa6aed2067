"""What is noted while a source is read: its files, the lines passed over, and the warnings."""

from __future__ import annotations

from qcore.traces._faults import UnreadableError, counted, plain

# Lines are numbered through all the files: those of file k follow k * _A_FILE.
_A_FILE = 1 << 40
# Stray lines are few if there are at most so many of them, and one for so many rows. These are
# chosen: a notice or two in any file, a program's banner in a short one, and 1% of any.
_FEW = ((3, 1), (30, 10), (_A_FILE, 100))
_HOPELESS = 10_000  # stray lines at which reading stops, if they outnumber the rows; chosen


class Ledger:
    """The notes on one source, which may have many files."""

    def __init__(self, name: str, noun: str = "line") -> None:
        self.name = name
        self.noun = noun
        self.current = name  # what a fault without a line is blamed on
        self.files: list[str] = []
        self.rows = 0  # that were in order, whether or not they were selected
        self.no_rows = "the file has no rows of data"  # the fault, if none is left
        self.warnings: list[str] = []
        self._passed = self._faulty = 0
        self._first: tuple[int, str] | None = None
        self._first_faulty: tuple[int, str] | None = None

    def begin(self, name: str) -> int:
        """Note another file, and return the number of its first line."""
        self.files.append(name)
        self.current = name
        return (len(self.files) - 1) * _A_FILE + 1

    def place(self, line: int) -> str:
        """Say "line 5", and of which file if there are several."""
        file, number = divmod(int(line), _A_FILE)
        return f"{self.noun} {number}" + (
            f" of {plain(self.files[file])}" if len(self.files) > 1 else ""
        )

    def blame(self, error: UnreadableError) -> str:
        """Put the file and the line before a fault."""
        if error.line is None:
            return f"{plain(self.current)}: {error.cause}"
        file, number = divmod(error.line, _A_FILE)
        name = self.files[file] if self.files else self.name
        return f"{plain(name)}, {self.noun} {number}: {error.cause}"

    def pass_over(self, line: int, cause: str, *, count: int = 1, expected: bool = False) -> None:
        """Note lines that are no rows. Those that are `expected` may come in any number."""
        stray = int(line), cause
        self._passed += count
        self._first = min(self._first or stray, stray)
        if not expected:
            self._faulty += count
            self._first_faulty = min(self._first_faulty or stray, stray)
            if self._faulty > max(_HOPELESS, self.rows):
                self.refuse_many()

    def refuse_many(self) -> None:
        """Raise if the stray lines are more than a few."""
        few = max(min(most, (self.rows - 1) // rows) for most, rows in _FEW)
        if self._first_faulty and self._faulty > few:
            line, cause = self._first_faulty
            raise UnreadableError(
                f"{cause}; too much of the file is like that to pass over "
                f"({counted(self._faulty, 'stray line')} so far)",
                line,
            )

    def messages(self) -> list[str]:
        """The warnings, with one for all the lines that were passed over."""
        passed = []
        if self._first:
            line, cause = self._first
            where = f"{', the first' if self._passed > 1 else ','} at {self.place(line)}"
            passed.append(
                f"passed over {counted(self._passed, f'stray {self.noun}')}{where}: {cause}"
            )
        return [f"{plain(self.name)}: {text}" for text in dict.fromkeys(passed + self.warnings)]
