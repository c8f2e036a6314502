"""Progress with the time left: a bar on a terminal, and now and then a line in a log."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import timedelta
from statistics import fmean
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 10


class Tracker:
    """Methods differ a thousandfold in cost, so the time left is summed method by method."""

    def __init__(self, title: str, tasks: Iterable[str]) -> None:
        self.title, self.left = title, Counter(tasks)
        self.total = self.left.total()
        self.costs: dict[str, list[float]] = defaultdict(list)
        self.console = Console(stderr=True)
        text = TextColumn("{task.description}", markup=False)
        self.bar = Progress(
            BarColumn(), MofNCompleteColumn(), text, console=self.console, transient=True
        )
        self.task = self.bar.add_task(title, total=self.total)
        self.last_line = self.began = time.monotonic()

    def __enter__(self) -> Self:
        if self.console.is_terminal:
            self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.console.is_terminal:
            self.bar.stop()

    def begin(self, name: str, activity: str) -> None:
        """Show that a task of the method ``name`` begins."""
        self.began = time.monotonic()
        means = {key: fmean(costs) for key, costs in self.costs.items()}
        text = f"{self.title}: {activity}"
        if means:
            typical = fmean(means.values())
            seconds = sum(count * means.get(key, typical) for key, count in self.left.items())
            text += f"; about {timedelta(seconds=round(seconds))} left"
        done = self.total - self.left.total()
        self.bar.update(self.task, completed=done, description=text)
        if not self.console.is_terminal and (
            not means or self.began - self.last_line > _SECONDS_BETWEEN_LINES
        ):
            self.console.out(f"[{done}/{self.total}] {text}", highlight=False)
            self.last_line = self.began
        self.current = name

    def end(self) -> None:
        """Note that the task is done."""
        self.costs[self.current].append(time.monotonic() - self.began)
        self.left[self.current] -= 1
