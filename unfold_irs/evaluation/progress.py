"""Progress with the time left: a bar on a terminal, and now and then a line in a log."""

import time
from collections import Counter
from datetime import timedelta
from statistics import fmean

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from unfold_irs.results.study import counted

_SECONDS_BETWEEN_LINES = 10
_LONG_SECONDS = 60
_MUCH_WORK = 10**8
_BYTES_AN_ANSWER = 300  # in the chunks and instances.csv, with a few users


class Tracker(Progress):
    """Methods differ a thousandfold in cost, so the time left is summed method by method.

    Args:
        work: what each method has to do, in channel entries of all its instances.
    """

    def __init__(self, title: str, work: Counter[str]) -> None:
        console = Console(stderr=True, highlight=False)
        columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
        super().__init__(*columns, console=console, transient=True, disable=not console.is_terminal)
        self.title, self.left, self.total = title, Counter(work), work.total()
        self.done: Counter[str] = Counter()
        self.spent = dict.fromkeys(work, 0.0)
        self.task = self.add_task(title, total=self.total)
        self.last_line = time.monotonic()
        self.estimates: set[str] = set()

    def say(self, text: str) -> None:
        """Print a line that stays."""
        self.console.out(f"{self.title}: {text}")
        self.last_line = time.monotonic()

    def announce(self, answers: int, points: int) -> None:
        """Say how much there is to do, before any of it."""
        self.say(
            f"{answers:,} answers to compute, by {counted(len(self.left), 'method')} "
            f"at {counted(points, 'point')}."
        )
        if self.total > _MUCH_WORK:
            self.say(
                f"a large run, of {self.total:.2g} channel entries and an estimated "
                f"{1 + answers * _BYTES_AN_ANSWER // 10**6:,} MB of results. Its time is estimated "
                "from the first chunk."
            )

    def begin(self, activity: str) -> None:
        """Show what is being done. A method not yet timed is taken to be average."""
        if pace := self._seconds_for_unit_work():
            typical = fmean(pace.values())
            seconds = sum(work * pace.get(name, typical) for name, work in self.left.items())
            activity += f"; about {timedelta(seconds=round(seconds))} left"
        self.update(self.task, completed=self.done.total(), description=f"{self.title}: {activity}")
        if self.disable and time.monotonic() - self.last_line > _SECONDS_BETWEEN_LINES:
            self.say(f"{self.done.total() / self.total:.0%}, {activity}")

    def end(self, name: str, work: int, seconds: float) -> None:
        """Note that the method ``name`` did ``work``. Long work gets an estimate at once."""
        self.done[name] += work
        self.left[name] -= work
        self.spent[name] += seconds
        kind = "about" if all(name in self.done for name in +self.left) else "at least"
        known = sum(pace * self.left[x] for x, pace in self._seconds_for_unit_work().items())
        if known > _LONG_SECONDS and kind not in self.estimates:
            self.estimates.add(kind)
            left = timedelta(seconds=round(known))
            self.say(f"estimated time {kind} {left}. Ctrl-C stops it, and finished work is kept.")

    def _seconds_for_unit_work(self) -> dict[str, float]:
        return {name: self.spent[name] / work for name, work in self.done.items()}
