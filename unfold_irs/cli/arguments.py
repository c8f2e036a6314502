"""Making the command line, as people type it, acceptable to Hydra."""

import ast
import os
import re
import shlex
import sys
from numbers import Real
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from unfold_irs.cli.keys import Keys, spelled_as
from unfold_irs.cli.ranges import expanded, is_range
from unfold_irs.cli.user_config import read_user_config
from unfold_irs.files.advice import in_hydra

#: Sections that take keys of the user's choosing, for which Hydra would want a ``+``.
_OPEN = (
    *("sweep", "cases", "custom", "presets", "trainer", "model"),
    *("data.names", "data.axes", "data.path"),
)
_TEXT = re.compile(r"output_dir|config|weights|redraw|title|data\.path(\.\w+)?|.*\.label")
_NAME_WITH_INDEX = re.compile(r"[\w./]+(?:[{(][\d, ]+[})][\w.]*)+")
_HYDRAS_FLAGS = re.compile(
    r"--(hydra-help|cfg|resolve|package|run|multirun|shell-completion|info|experimental-rerun"
    r"|config-(path|name|dir))(=.*)?|-[a-z]{1,2}"
)
_FLAGS_WITH_VALUE = re.compile(r"--(cfg|package|info|config-\w+|experimental-rerun)|-(c[pnd]?|p|i)")
MULTIRUN_FLAGS = {"-m", "--multirun"}


def for_hydra(given: list[str], keys: Keys) -> tuple[list[str], dict[str, Any]]:
    """Hydra's arguments for the ``given`` ones, and the contents of the user's config file."""
    multirun = bool(MULTIRUN_FLAGS & set(given))
    flags, overrides = _separated(_rejoined([x for x in given if x not in MULTIRUN_FLAGS]))
    path = value_of("config", [prepared(x, multirun) for x in overrides if _key(x) == "config"])
    contents = read_user_config(str(path)) if path else {}
    if isinstance(contents.get(keys.group), str):
        choice = f"{keys.group}={contents.pop(keys.group)}"
        if keys.group not in map(_key, overrides):
            overrides.insert(0, choice)
    data = contents.get("data")
    has_file = names_a_file(overrides) or (isinstance(data, dict) and bool(data.get("path")))
    for key in contents:
        if (meant := keys.full(key, has_file)) != key:
            raise ValueError(f"{path}: {key}: no such setting. Did you mean {meant}?")
    placed = [_placed(x, keys, has_file, multirun) for x in overrides]
    arguments = [prepared(x, multirun) for x in placed]
    return [*["--multirun"] * multirun, *arguments, *flags], contents


def names_a_file(arguments: list[str]) -> bool:
    """Whether the channels come from a file."""
    return any(re.fullmatch(r"(--)?(data\.)?path(\.\w+)?", _key(x)) for x in arguments)


def prepared(argument: str, multirun: bool) -> str:
    """``argument`` with ``++`` before a key of an open section, and a value that Hydra reads."""
    key, equals, value = argument.partition("=")
    if not equals or key.startswith(("-", "~")):
        return argument
    name = key.lstrip("+")
    if _TEXT.fullmatch(name):
        is_quoted = value.startswith(("'", '"', "[", "{"))
        literal = value == "null" or is_quoted or (multirun and "," in value)
        if not (literal and _parses(argument)):
            value = _from_python(value) if is_quoted else value
            value = value if is_quoted and _parses(f"{key}={value}") else _quoted(value)
    elif (values := _range_of(name, value, multirun)) is not None:
        value = values
    elif not name.startswith(("custom.", "hydra")):
        value = _from_python(value)
        if name.startswith("data.names") and not re.search("['\"]", value):
            value = _NAME_WITH_INDEX.sub(lambda found: _quoted(found[0]), value)
            value = re.sub(r"\bNone\b", "null", value)
    is_open = key.startswith(tuple(f"{section}." for section in _OPEN))
    return f"{'++' * (is_open or (key in _OPEN and value[:1] == '{'))}{key}={value}"


def value_of(key: str, arguments: list[str]) -> Any:
    """The value that the last override of ``key`` gives, or None."""
    given = [argument for argument in arguments if _key(argument) == key]
    if not given:
        return None
    override = OverridesParser.create().parse_override(given[-1])
    if override.is_sweep_override():
        raise ValueError(f"{key}: expected one value, got {given[-1]}")
    return override.value()


def _key(argument: str) -> str:
    return argument.partition("=")[0].lstrip("+")


def _rejoined(words: list[str]) -> list[str]:
    """Undo what a shell does to ``key = [1, 2]``, and what Windows leaves of ``'key=1'``."""
    joined: list[str] = []
    for word in words:
        last = joined[-1] if joined else ""
        is_open = sum(map(last.count, "[{(")) > sum(map(last.count, ")}]"))
        if last and (
            word.startswith("=") or ((is_open or last.endswith(" =")) and "=" not in word)
        ):
            joined[-1] = f"{last} {word}"
        else:
            joined.append(word)
    return [re.sub(r"^([\w.+-]+) = ?", r"\1=", re.sub(r"^'(.*=.*)'$", r"\1", x)) for x in joined]


def _separated(words: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags with their values, and the overrides, among which ``--key value`` counts."""
    flags, overrides, rest = [], [], list(words)
    while rest:
        word = rest.pop(0)
        has_value = bool(rest) and "=" not in word and not re.match(r"-[-a-z]|[\w.+/]+=", rest[0])
        if _HYDRAS_FLAGS.fullmatch(word):
            takes_it = has_value and _FLAGS_WITH_VALUE.fullmatch(word)
            flags += [word, rest.pop(0)] if takes_it else [word]
        elif word.startswith("--") and ("=" in word or has_value):
            overrides.append(f"{word[2:]}={rest.pop(0)}" if has_value else word[2:])
        elif "=" in word[1:] or word.startswith("~"):
            overrides.append(word)
        else:
            key = "config" if word.endswith((".yaml", ".yml")) else "data.path"
            key = "weights" if word.endswith(".safetensors") else key
            is_file = key != "data.path" or os.path.exists(word)
            hint = f" Did you mean {shlex.quote(f'{key}={word}')}?" if is_file else ""
            raise ValueError(f"cannot read {word!r}; expected key=value.{hint}")
    return flags, overrides


def _placed(argument: str, keys: Keys, has_file: bool, multirun: bool) -> str:
    """``argument`` under its full key; several values of one setting are a sweep."""
    key, equals, value = argument.partition("=")
    if key.startswith("~") and key[1:] in keys.under("") and key[1:] != keys.group:
        raise ValueError(f"{key}: the command needs {key[1:]}; give it a value, or leave it out")
    if not equals or key.startswith(("+", "~")):
        return argument
    full = keys.full(key, has_file)
    if full == keys.group:
        value = value.removesuffix(".yaml")
        if "." in value and f"{full}.layer" in keys.defaults:
            raise ValueError(
                f"{full}: expected a config's name. Did you mean {full}.layer={value}?"
            )
        return f"{full}={spelled_as(value, keys.choices) or value}"
    section, _, leaf = full.rpartition(".")
    if (
        "sweep" in keys.defaults
        and full in keys.defaults
        and not (multirun or _TEXT.fullmatch(full))
    ):
        default = keys.defaults[full]
        is_number = section == "scenario" and (leaf == "num_tiles" or isinstance(default, Real))
        is_single = is_number or (not section and not isinstance(default, list | dict))
        if (is_single and is_range(value)) or (is_number and value.startswith("[")):
            full = f"sweep.{leaf}"
    if full != key:
        print(f"note: {key} is read as {full}", file=sys.stderr)
    return f"{full}={value}"


def _range_of(key: str, value: str, multirun: bool) -> str | None:
    """A range as a list for ``sweep``, or as the values of a multirun's jobs."""
    if multirun and value.startswith("range("):  # Hydra's own
        return None
    as_jobs = multirun and is_range(value) and not key.startswith(("hydra", "trainer", "custom"))
    values = expanded(key, value) if as_jobs or key.startswith("sweep.") else None
    if values is None:
        return None
    return in_hydra(values) if key.startswith("sweep.") else in_hydra(values)[1:-1]


def _from_python(value: str) -> str:
    """None, tuples and dicts with quoted keys, which Hydra does not read as Python does."""
    if value != "None" and not value.startswith(("{", "(", "[")):
        return value
    try:
        literal = ast.literal_eval(re.sub(r"(?<=: )null(?=[,}])", "None", value))
        return in_hydra(literal) if "None" in value or not _parses(f"x={value}") else value
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return value


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return False
    return True
