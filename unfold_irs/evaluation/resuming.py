"""What a folder already has of a plan: the results to keep, those gone stale, and the gaps."""

import itertools
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import unfold_irs
from unfold_irs.core.saving import atomically
from unfold_irs.evaluation.plan import Plan
from unfold_irs.evaluation.extending import grown, record_of
from unfold_irs.evaluation.sources import PACKAGE, source_digests
from unfold_irs.results.chunks import chunk_path, read_chunk, saved_chunks
from unfold_irs.results.folder import OUTPUTS, RECORD, read_evaluation
from unfold_irs.results.runs import require_free, write_record
from unfold_irs.results.study import point_key


class _Saved(NamedTuple):
    """A chunk on disk."""

    path: Path
    numbers: range  #: of its draws
    weights: str
    release: str | None
    code: dict[str, str] | None


class Ledger:
    """``folder`` set against ``plan``. Nothing is written before `open`.

    Raises:
        ValueError: if the folder holds results that the plan's cannot stand beside.
    """

    def __init__(self, plan: Plan, folder: Path) -> None:
        self.plan, self.folder = plan, folder
        self.recorded: dict[str, Any] | None = None
        if (folder / RECORD).exists():
            self.recorded = read_evaluation(folder / RECORD)["config"]
            self.config = grown(folder / RECORD, self.recorded, plan)
        else:
            require_free(folder, OUTPUTS)
            self.config = record_of(plan)
        #: The numbers in the files' names, by `point_key` and by the method's name.
        self._places: dict[str, int] = {}
        self._rows: dict[str, int] = {}
        self._kept: dict[tuple[int, int], list[_Saved]] = {}
        self._stale: dict[str, list[Path]] = {}
        self._reasons: dict[str, set[str]] = {}
        self._others = self._read()
        _number(self._places, (point_key(stop.point) for stop in plan.stops))
        _number(self._rows, plan.names)
        for place, stop in enumerate(plan.stops):
            for row in stop.rows:
                key = (point_key(stop.point), stop.methods[row].name)
                self._sort_out(place, row, self._others.pop(key, []))

    def open(self, command: str) -> list[str]:
        """Set stale results aside and write the record. Returns what the user should be told."""
        notices = self._about_kept()
        if self._stale:
            folders = (self.folder / "superseded" / str(n) for n in itertools.count(1))
            aside = next(folder for folder in folders if not folder.exists())
            (aside / "chunks").mkdir(parents=True)
            with atomically(aside / RECORD) as temporary:
                temporary.write_bytes((self.folder / RECORD).read_bytes())
            for path in itertools.chain(*self._stale.values()):
                path.replace(aside / "chunks" / path.name)
            for reasons, names in _grouped(
                {x: ", ".join(sorted(y)) for x, y in self._reasons.items()}
            ):
                notices.append(f"Run again: {names} ({reasons}). The old results are in {aside}.")
        if self.config != self.recorded:
            write_record(self.folder / RECORD, self.config, command)
        return notices

    def gaps(self, place: int, row: int) -> list[range]:
        """The draws that method ``row`` still lacks at point ``place``."""
        wanted = self.plan.stops[place].channels.numbers
        have = [chunk.numbers for chunk in self._kept[place, row]]
        starts, stops = (
            [wanted.start, *(x.stop for x in have)],
            [*(x.start for x in have), wanted.stop],
        )
        return [range(*ends) for ends in zip(starts, stops, strict=True) if ends[0] < ends[1]]

    def numbers(self, place: int, row: int) -> tuple[int, int]:
        """The place and the row that name the files of the plan's ``place`` and ``row``."""
        stop = self.plan.stops[place]
        return self._places[point_key(stop.point)], self._rows[stop.methods[row].name]

    def path(self, place: int, row: int, first: int) -> Path:
        """The file for the draws from ``first`` on."""
        return chunk_path(self.folder, *self.numbers(place, row), first)

    def _read(self) -> dict[tuple[str, str], list[_Saved]]:
        saved: dict[tuple[str, str], list[_Saved]] = {}
        for (place, row), paths in saved_chunks(self.folder).items():
            for path in paths:
                facts, arrays = read_chunk(path)
                point = point_key(self.config["inputs"].get("unswept", {}) | facts["point"])
                self._places[point], self._rows[facts["method"]] = place, row
                first, last = arrays["instance"][[0, -1]] // facts["states"]
                numbers = range(first, last + 1)
                chunk = _Saved(path, numbers, facts["weights"], facts["release"], facts["code"])
                saved.setdefault((point, facts["method"]), []).append(chunk)
        return saved

    def _sort_out(self, place: int, row: int, chunks: list[_Saved]) -> None:
        stop, code = self.plan.stops[place], self.plan.code(place, row)
        method, wanted = stop.methods[row], stop.channels.numbers
        again, self._kept[place, row] = self.plan.config["recompute"], []
        for chunk in chunks:
            changed = self._changes(chunk, method.name, code)
            reasons = {f"{name} changed" for name in changed}
            if again is True or method.name in (again or ()):
                reasons = {"as recompute asks"}
            elif "the weights" in changed and method.asked_for and chunk.weights != method.weights:
                raise ValueError(
                    f"output_dir: {self.folder} holds a run with a different config (weights was "
                    f"{chunk.weights}, now {method.weights}). To compare the two, give "
                    f"'weights=[{chunk.weights},{method.weights}]'; or choose another folder"
                )
            if reasons:
                self._set_aside(method.name, chunk, reasons)
            elif chunk.numbers[0] in wanted and chunk.numbers[-1] in wanted:
                self._kept[place, row].append(chunk)
            else:
                raise ValueError(
                    f"draws: {self.folder} holds a run with a different config: {method.name} has "
                    f"draws {chunks[0].numbers[0]} to {chunks[-1].numbers[-1]} there, and now "
                    f"{wanted[0]} to {wanted[-1]} are asked for. A folder keeps what it has; ask "
                    "for at least those, or choose another folder"
                )
        self._keep_one_version(place, row)

    def _keep_one_version(self, place: int, row: int) -> None:
        """Another release's results stand only as a whole row, which this one would not add to."""
        kept = self._kept[place, row]
        versions = {(x.release, (x.code or {}).get(PACKAGE)) for x in kept}
        if len(versions) > 1 or self.gaps(place, row):
            self._kept[place, row] = [x for x in kept if x.release == unfold_irs.__version__]
            for chunk in kept:
                if chunk.release != unfold_irs.__version__:
                    self._set_aside(self.plan.names[row], chunk, {"a row never mixes releases"})

    def _set_aside(self, method: str, chunk: _Saved, reasons: set[str]) -> None:
        self._stale.setdefault(method, []).append(chunk.path)
        self._reasons.setdefault(method, set()).update(reasons)

    def _changes(self, chunk: _Saved, method: str, now: dict[str, str]) -> list[str]:
        """What differs between the code behind ``chunk`` and ``now``, as far as that is known."""
        if chunk.code is None:
            then = self.config["inputs"]["weights"].get(method)
            return ["the weights"] if then and then != now.get("the weights", then) else []
        changed = [name for name in chunk.code | now if chunk.code.get(name) != now.get(name)]
        # An upgrade costs nobody their results; an edit of the package does.
        return [x for x in changed if x != PACKAGE or chunk.release == unfold_irs.__version__]

    def _about_kept(self) -> list[str]:
        answers: Counter[str] = Counter()
        earlier: dict[str, None] = {}
        for (_, row), chunks in self._kept.items():
            name = self.plan.names[row]
            for chunk in chunks:
                answers[name] += len(chunk.numbers)
                if chunk.release != unfold_irs.__version__:
                    earlier[name] = None
        notices = []
        if answers:
            counts = (
                f"{count:,} answers of {names}" for count, names in _grouped(answers, "each of ")
            )
            notices.append(f"Reused from {self.folder}: {'; '.join(counts)}.")
        if earlier:
            notices.append(
                f"The reused results of {', '.join(earlier)} are from another release, so a change "
                f"of their code may go unseen; 'recompute=[{','.join(earlier)}]' runs them again."
            )
        if self._others:
            names = ", ".join(dict.fromkeys(name for _, name in self._others))
            notices.append(
                f"Kept and reported, though not asked for now: other results of {names}."
            )
        if outdated := self._outdated_others():
            notices.append(f"The code behind those of {', '.join(outdated)} has changed since.")
        return notices

    def _outdated_others(self) -> list[str]:
        codes = {
            (name, tuple(chunk.code.items()))
            for (_, name), chunks in self._others.items()
            for chunk in chunks
            if chunk.code
        }
        now = source_digests({x for _, code in codes for x, _ in code}) | {
            PACKAGE: self.plan.package
        }
        return sorted({name for name, code in codes if any(now.get(x, y) != y for x, y in code)})


def _number(numbers: dict[str, int], keys: Iterable[str]) -> None:
    """Give each new key the lowest number that is free."""
    taken = set(numbers.values())
    free = (number for number in itertools.count() if number not in taken)
    for key in keys:
        if key not in numbers:
            numbers[key] = next(free)


def _grouped(values: dict[str, Any], several: str = "") -> list[tuple[Any, str]]:
    """Each value with the names that have it, as text."""
    names: dict[Any, list[str]] = {}
    for name, value in values.items():
        names.setdefault(value, []).append(name)
    return [(value, several * (len(x) > 1) + ", ".join(x)) for value, x in names.items()]
