"""Making the command line, as people type it, acceptable to Hydra."""

import os
import re
import shlex
import sys
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from unfold_irs.cli.keys import Keys, spelled_as
from unfold_irs.cli.user_config import read_user_config
from unfold_irs.cli.values import is_range, is_text, python_literal, read_value, swept_key
from unfold_irs.files.suggestions import in_hydra
from unfold_irs.results.runs import dotted

#: Sections that take keys of the user's choosing, for which Hydra would want a ``+``.
_OPEN = (
    *("sweep", "cases", "custom", "presets", "trainer", "model", "channels", "axis_labels"),
    *("data.names", "data.axes", "data.path"),
)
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
    contents, ranges = read_user_config(str(path)) if path else ({}, set())
    for group in (keys.group, "recipe"):
        if isinstance(contents.get(group), str):
            choice = f"{group}={contents.pop(group)}"
            if group not in map(_key, overrides):
                overrides.insert(0, choice)
    if isinstance(contents.get("channels"), str):
        contents["channels"] = {"_target_": contents["channels"]}
    data = contents.get("data")
    has_file = names_a_file(overrides) or (isinstance(data, dict) and bool(data.get("path")))
    for key in contents:
        if (meant := keys.full(key, has_file)) != key:
            raise ValueError(f"{path}: {key}: no such setting. Did you mean {meant}?")
    placed = [_placed(x, keys, has_file, multirun) for x in overrides]
    _move_to_sweep(contents, ranges, keys, typed=[*map(_key, placed)])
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
    value = _as_text(name, value, multirun) if is_text(name) else _as_value(name, value, multirun)
    if name == "channels" and value != "null" and value[:1] != "{":
        name += "._target_"  # so that its own keys can stand beside it
    is_inside = name.startswith(tuple(f"{section}." for section in _OPEN))
    is_open = is_inside or (name in _OPEN and value[:1] == "{")
    return f"++{name}={value}" if is_open else f"{key}={value}"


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
    if not multirun and (is_range(value) or value.startswith(("[", "("))):
        full = swept_key(full, keys, is_range=is_range(value))
    if full != key:
        print(f"note: {key} is read as {full}", file=sys.stderr)
    return f"{full}={value}"


def _move_to_sweep(
    contents: dict[str, Any], ranges: set[str], keys: Keys, typed: list[str]
) -> None:
    """As `_placed` does, for the ``contents`` of a file. What is ``typed`` wins over them."""
    for section in ("", "scenario", "data", "pilots", "channels"):
        settings = contents.get(section) if section else contents
        if not isinstance(settings, dict):
            continue
        for leaf, value in list(settings.items()):
            key = f"{section}.{leaf}".lstrip(".")
            swept = swept_key(key, keys, is_range=key in ranges)
            if swept == key or not isinstance(value, list):
                continue
            del settings[leaf]
            if key in typed:
                continue
            sweep = contents["sweep"] = contents.get("sweep") or {}
            name = swept.removeprefix("sweep.")
            if not isinstance(sweep, dict) or name in dotted(sweep):
                raise ValueError(f"{key}: has several values, and sweep sets {name} too")
            sweep[name] = value
            print(f"note: {key} is read as {swept}", file=sys.stderr)


def _as_text(key: str, value: str, multirun: bool) -> str:
    """A name or title in quotes, unless it is null, or Hydra reads it as quoted or as several."""
    if (literal := python_literal(value, None)) is not None and value.startswith(("[", "{")):
        return in_hydra(literal)
    is_syntax = value == "null" or value.startswith(("'", '"', "[", "{"))
    if (is_syntax or (multirun and "," in value)) and _parses(f"{key}={value}"):
        return value
    return _quoted(value)


def _as_value(key: str, value: str, multirun: bool) -> str:
    """`read_value` in Hydra's grammar. In a multirun, a range gives a job for each value."""
    makes_jobs = multirun and is_range(value) and not key.startswith("sweep.")
    if makes_jobs and value.startswith("range("):  # Hydra's own, which its sweepers know
        return value
    if (read := read_value(key, value, value)) is not value:
        return in_hydra(read)[1:-1] if makes_jobs else in_hydra(read)
    if key.startswith("data.names") and not re.search("['\"]", value):
        value = _NAME_WITH_INDEX.sub(lambda found: _quoted(found[0]), value)
        value = re.sub(r"\bNone\b", "null", value)
    return value


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return False
    return True
