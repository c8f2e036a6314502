"""What a folder already has of a plan: the results to keep, those gone stale, and those missing."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import unfold_irs
from unfold_irs.core.saving import atomically
from unfold_irs.evaluation.code_hashes import PACKAGE, source_digests
from unfold_irs.evaluation.extending import config_to_record, extended_config, redefined_presets
from unfold_irs.evaluation.plan import Plan
from unfold_irs.results.chunks import chunk_path, read_chunk, saved_chunks, write_chunk
from unfold_irs.results.folder import OUTPUTS, RECORD, recorded_config
from unfold_irs.results.runs import require_free, write_record
from unfold_irs.results.study import grouped, point_key


class _Chunk(NamedTuple):
    """A chunk on disk."""

    path: Path
    draws: range
    weights: str
    release: str | None
    code: dict[str, str] | None  #: see `Plan.code`

    @property
    def is_of_this_release(self) -> bool:
        return self.release == unfold_irs.__version__


class SavedResults:
    """The chunks in ``folder``, set against ``plan``. Nothing is written before `prepare`.

    ``place`` and ``row`` index the plan's points and methods.

    Raises:
        ValueError: if the folder holds results that the plan's cannot stand beside.
    """

    def __init__(self, plan: Plan, folder: Path) -> None:
        self.plan, self.folder = plan, folder
        self._recorded, self._redefined = recorded_config(folder), []
        if self._recorded:
            self._config = extended_config(folder / RECORD, self._recorded, plan)
            self._redefined = redefined_presets(self._recorded, plan)
        else:
            require_free(folder, OUTPUTS)
            self._config = config_to_record(plan)
        # The numbers in the files' names, by `point_key` and by the method's name.
        self._point_numbers: dict[str, int] = {}
        self._method_numbers: dict[str, int] = {}
        self._kept: dict[tuple[int, int], list[_Chunk]] = {}
        self._stale: list[Path] = []
        self._why_stale: dict[str, set[str]] = defaultdict(set)  # by method
        self._not_asked_for = self._read()
        _add_numbers(self._point_numbers, (point_key(point.swept) for point in plan.points))
        _add_numbers(self._method_numbers, plan.names)
        for place, point in enumerate(plan.points):
            for row in point.rows:
                chunks = self._not_asked_for.pop((point_key(point.swept), plan.names[row]), [])
                self._keep_or_set_aside(place, row, chunks)

    def prepare(self, command: str) -> list[str]:
        """Move stale results away and write the record. Returns what the user should be told."""
        notices = self._notices_on_kept()
        if self._stale:
            folders = (self.folder / "superseded" / str(n) for n in itertools.count(1))
            aside = next(folder for folder in folders if not folder.exists())
            (aside / "chunks").mkdir(parents=True)
            with atomically(aside / RECORD) as temporary:
                temporary.write_bytes((self.folder / RECORD).read_bytes())
            for path in self._stale:
                path.replace(aside / "chunks" / path.name)
            reasons = {name: ", ".join(sorted(x)) for name, x in self._why_stale.items()}
            for why, names in grouped(reasons, reasons.get).items():
                again = f"Run again: {', '.join(names)} ({why})"
                notices.append(f"{again}. The old results are in {aside}.")
        if self._config != self._recorded:
            write_record(self.folder / RECORD, self._config, command)
        return notices

    def missing(self, place: int, row: int) -> list[range]:
        """The draws that are still to be run."""
        wanted = self.plan.points[place].channels.numbers
        starts = [wanted.start, *(chunk.draws.stop for chunk in self._kept[place, row])]
        stops = [*(chunk.draws.start for chunk in self._kept[place, row]), wanted.stop]
        return [range(*ends) for ends in zip(starts, stops, strict=True) if ends[0] < ends[1]]

    def file_numbers(self, place: int, row: int) -> tuple[int, int]:
        """The numbers of the point and the method in the names of their files."""
        point, method = point_key(self.plan.points[place].swept), self.plan.names[row]
        return self._point_numbers[point], self._method_numbers[method]

    def add(
        self, place: int, row: int, first: int, facts: dict[str, Any], arrays: dict[str, Any]
    ) -> None:
        """Save the chunk of the draws from ``first`` on, with what it was computed from."""
        origin = {
            "release": unfold_irs.__version__,
            "code": self.plan.code(place, row),
            "interpolated": {each.key: each.values[place] for each in self.plan.interpolations},
        }
        path = chunk_path(self.folder, *self.file_numbers(place, row), first)
        write_chunk(path, facts | origin, arrays)

    def _read(self) -> dict[tuple[str, str], list[_Chunk]]:
        """The chunks by point and method."""
        chunks = defaultdict(list)
        for (point_number, method_number), paths in saved_chunks(self.folder).items():
            for path in paths:
                facts, arrays = read_chunk(path)
                point = point_key(self._config["inputs"].get("unswept", {}) | facts["point"])
                self._point_numbers[point] = point_number
                self._method_numbers[facts["method"]] = method_number
                first, last = arrays["instance"][[0, -1]] // facts["states"]
                origin = facts["weights"], facts["release"], facts["code"]
                chunks[point, facts["method"]].append(_Chunk(path, range(first, last + 1), *origin))
        return chunks

    def _keep_or_set_aside(self, place: int, row: int, chunks: list[_Chunk]) -> None:
        name, wanted = self.plan.names[row], self.plan.points[place].channels.numbers
        reasons = {chunk.path: self._reasons_to_run_again(place, row, chunk) for chunk in chunks}
        kept = self._kept[place, row] = [chunk for chunk in chunks if not reasons[chunk.path]]
        if any(x.draws[0] not in wanted or x.draws[-1] not in wanted for x in kept):
            raise ValueError(
                f"draws: {self.folder} holds a run with a different config: {name} has draws "
                f"{chunks[0].draws[0]} to {chunks[-1].draws[-1]} there, and now {wanted[0]} to "
                f"{wanted[-1]} are asked for. A folder keeps what it has; ask for at least those, "
                "or choose another folder"
            )
        # Another release's results stand only as a whole row, which this one would not add to.
        versions = {(x.release, (x.code or {}).get(PACKAGE)) for x in kept}
        if len(versions) > 1 or self.missing(place, row):
            self._kept[place, row] = [x for x in kept if x.is_of_this_release]
            earlier = (x.path for x in kept if not x.is_of_this_release)
            reasons |= {path: ["a row never mixes releases"] for path in earlier}
        for path in filter(reasons.get, reasons):
            self._stale.append(path)
            self._why_stale[name].update(reasons[path])

    def _reasons_to_run_again(self, place: int, row: int, chunk: _Chunk) -> list[str]:
        method, recompute = self.plan.points[place].methods[row], self.plan.config["recompute"]
        if recompute is True or method.name in (recompute or ()):
            return ["as recompute asks"]
        if method.name in self._redefined:
            return ["its preset changed"]
        now = self.plan.code(place, row)
        if chunk.code is None:  # format 1, whose record has a hash of the weights alone
            then = self._config["inputs"]["weights"].get(method.name)
            changed = ["the weights"] if then and then != now.get("the weights", then) else []
        else:
            changed = [name for name in chunk.code | now if chunk.code.get(name) != now.get(name)]
        if "the weights" in changed and method.asked_for and chunk.weights != method.weights:
            raise ValueError(
                f"output_dir: {self.folder} holds a run with a different config (weights was "
                f"{chunk.weights}, now {method.weights}). To compare the two, give "
                f"'weights=[{chunk.weights},{method.weights}]'; or choose another folder"
            )
        # An upgrade costs nobody their results; an edit of the package does.
        return [f"{x} changed" for x in changed if x != PACKAGE or chunk.is_of_this_release]

    def _notices_on_kept(self) -> list[str]:
        kept = [(self.plan.names[row], x) for (_, row), each in self._kept.items() for x in each]
        answers: Counter[str] = Counter()
        for name, chunk in kept:
            answers[name] += len(chunk.draws)
        notices = []
        if answers:
            groups = grouped(answers, answers.get).items()
            counts = (
                f"{n:,} answers of {'each of ' * bool(x[1:])}{', '.join(x)}" for n, x in groups
            )
            notices.append(f"Reused from {self.folder}: {'; '.join(counts)}.")
        if earlier := dict.fromkeys(name for name, x in kept if not x.is_of_this_release):
            notices.append(
                f"The reused results of {', '.join(earlier)} are from another release, so a change "
                f"of their code may go unseen; 'recompute=[{','.join(earlier)}]' runs them again."
            )
        others = [(name, x) for (_, name), each in self._not_asked_for.items() for x in each]
        if names := ", ".join(dict.fromkeys(name for name, _ in others)):
            notices.append(f"Reported too, though not asked for now: other results of {names}.")
        hashes = {(name, *pair) for name, x in others for pair in (x.code or {}).items()}
        now = source_digests({module for _, module, _ in hashes}) | {PACKAGE: self.plan.package}
        if outdated := {name for name, module, then in hashes if now.get(module, then) != then}:
            notices.append(f"The code behind those of {', '.join(sorted(outdated))} has changed.")
        return notices


def _add_numbers(numbers: dict[str, int], keys: Iterable[str]) -> None:
    """Give each new key the lowest number that is free."""
    taken = set(numbers.values())
    free = (number for number in itertools.count() if number not in taken)
    numbers |= {key: next(free) for key in keys if key not in numbers}
