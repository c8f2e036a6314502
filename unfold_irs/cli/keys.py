"""A command's settings, and which of them a short, misplaced or mistyped key means."""

import difflib
import functools
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from unfold_irs.core.checks import nearest_hint

_PACKAGE = Path(__file__).parents[1]
#: A wheel carries the configs inside the package; a checkout has them beside it.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
#: Each command's config group, and the files that have its keys.
_COMMANDS = {
    "evaluate": ("experiment", ("presets", "evaluate")),
    "train": ("model", ("train", "recipe/*", "model/unfolded")),
}
_HYDRAS_OWN = ("defaults", "hydra")
#: Where a key without its section is looked for, after that of the channels.
_SECTIONS = ("model", "training", "trainer", "profile")
_OTHER_WORDS = {
    "n": "num_antennas",
    "m": "num_tiles",
    "k": "group_sizes",
    "users": "group_sizes",
    "numusers": "group_sizes",
    "groups": "group_sizes",
    "elements": "num_tiles",
    "numelements": "num_tiles",
    "power": "power_dbm",
    "snr": "power_dbm",
    "noisedbm": "noise_dbm_per_hz",
    "noisepower": "noise_dbm_per_hz",
    "lr": "learning_rate",
    "layers": "num_layers",
    "maxepochs": "epochs",
    "subcarriers": "states",
    "numsubcarriers": "states",
    "solver": "methods",
    "samples": "draws",
    "trials": "draws",
    "out": "output_dir",
    "output": "output_dir",
    "file": "path",
}


@dataclass(frozen=True)
class Keys:
    """The dotted keys of one command, sections included, with their defaults."""

    defaults: Mapping[str, object]
    group: str  #: the config group that the command chooses from
    choices: tuple[str, ...]  #: its members

    def under(self, section: str) -> list[str]:
        """The keys directly inside ``section``; ``""`` is the top."""
        parts = (key.rpartition(".") for key in self.defaults)
        return [leaf for parent, _, leaf in parts if parent == section]

    def full(self, key: str, has_file: bool) -> str:
        """The setting that ``key`` stands for, if it lacks its section; otherwise ``key``."""
        head, dot, rest = key.partition(".")
        if head in (*self.defaults, self.group, "recipe", "hydra"):
            return key
        if top := spelled_as(head, [*self.under(""), self.group]):
            return f"{top}{dot}{rest}"
        of_channels = ("data", "scenario") if has_file or head == "path" else ("scenario",)
        for section in (*of_channels, *_SECTIONS):
            if leaf := spelled_as(head, self.under(section)):
                return f"{section}.{leaf}{dot}{rest}"
        return key

    def hint(self, key: str, has_file: bool) -> str:
        """A question that names the setting which the unknown ``key`` is likeliest to mean."""
        section, _, leaf = key.rpartition(".")
        if section not in self.defaults and (hint := nearest_hint(section, self.under(""))):
            return hint
        word = _OTHER_WORDS.get(_squashed(leaf), leaf)
        if (meant := self.full(word, has_file)) in self.defaults and meant != key:
            return f" Did you mean {meant}?"
        if section and (hint := nearest_hint(leaf, self.under(section))):
            return hint
        sections = ("", *(("data", "scenario") if has_file else ("scenario", "data")), *_SECTIONS)
        full = {x: f"{s}.{x}".lstrip(".") for s in reversed(sections) for x in self.under(s)}
        full[self.group] = self.group
        close = [name for name in full if name == f"num_{leaf.lower()}"]
        close += difflib.get_close_matches(leaf.lower(), full, 1, 0.7)
        return f" Did you mean {full[close[0]]}?" if close else ""


@functools.cache
def keys_of(name: str) -> Keys:
    """The keys of the command ``name``."""
    group, files = _COMMANDS[name]
    defaults: dict[str, object] = {}
    for tree in shipped_configs("common", *files):
        defaults |= _dotted({key: x for key, x in tree.items() if key not in _HYDRAS_OWN})
    return Keys(defaults, group, tuple(sorted(x.stem for x in CONFIG_DIR.glob(f"{group}/*.yaml"))))


@functools.cache
def shipped_configs(*patterns: str) -> list[dict[str, Any]]:
    """The contents of the files in conf that match ``patterns``, such as ``model/*``."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    paths = [path for pattern in patterns for path in sorted(CONFIG_DIR.glob(f"{pattern}.yaml"))]
    return [yaml.load(path.read_text("utf-8"), loader) for path in paths]


def spelled_as(word: str, choices: Collection[str]) -> str | None:
    """The choice that is ``word`` but for capitals, dashes and underscores."""
    if word in choices:
        return word
    alike = [choice for choice in choices if _squashed(str(choice)) == _squashed(word)]
    return alike[0] if len(alike) == 1 else None


def _squashed(word: str) -> str:
    return re.sub(r"[-_ ]", "", word.lower())


def _dotted(tree: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in tree.items():
        yield f"{prefix}{key}", value
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
