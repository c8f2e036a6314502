"""Making the command line and a user's YAML file acceptable to Hydra."""

import codecs
import io
import json
import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

#: Sections that take keys of the user's choosing, for which Hydra would want a ``+``.
_OPEN = ("sweep", "custom", "presets", "trainer", "model", "data.names", "data.axes")
_TEXT = ("output_dir", "config", "weights", "redraw", "title", "data.path")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Text from a web page can have no-break spaces where YAML needs real ones.
_PASTED_SPACES = re.compile(r"(?:^|[\r\n:,-])[ \xa0]+")
_MAX_CONFIG_BYTES = 2**20


def prepared(argument: str, multirun: bool) -> str:
    """``argument`` with ``++`` before a key of an open section, and a path or label quoted."""
    key, equals, value = argument.partition("=")
    if not equals or key.startswith(("-", "~")):
        return argument
    is_text = key.lstrip("+") in _TEXT or key.endswith(".label")
    literal = value == "null" or value.startswith(("'", '"')) or (multirun and "," in value)
    if is_text and not ((literal or value.startswith(("[", "{"))) and _parses(argument)):
        value = _quoted(value)
    if key.startswith(tuple(f"{section}." for section in _OPEN)) or (
        key in _OPEN and value[:1] == "{"
    ):
        key = f"++{key}"
    return f"{key}={value}"


def value_of(key: str, arguments: list[str]) -> Any:
    """The value that the last override of ``key`` gives, or None."""
    given = [argument for argument in arguments if argument.lstrip("+").startswith(f"{key}=")]
    if not given:
        return None
    override = OverridesParser.create().parse_override(given[-1])
    if override.is_sweep_override():
        raise ValueError(f"{key}: expected one value, got {given[-1]}")
    return override.value()


def as_overrides(config: dict[str, Any]) -> list[str]:
    """The command-line form of nested settings."""

    def written(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ",".join(f"{key}:{written(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list):
            return f"[{','.join(map(written, value))}]"
        return _quoted(value) if isinstance(value, str) else json.dumps(value)

    flat: dict[str, Any] = {}
    for key, value in config.items():
        is_section = isinstance(value, dict)
        flat |= {f"{key}.{k}": v for k, v in value.items()} if is_section else {key: value}
    return [f"{key}={written(value)}" for key, value in flat.items()]


def read_user_config(name: str) -> dict[str, Any]:
    """The mapping in a YAML file, in UTF-8 or in the encoding that its byte-order mark gives."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise ValueError(f"config: no such file: {path}")
    if path.stat().st_size > _MAX_CONFIG_BYTES:
        raise ValueError(f"{path}: expected a YAML file of at most 1 MiB")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding).rstrip("\x1a")
        if "\0" in text:
            raise UnicodeError
    except UnicodeError:
        raise ValueError(f"{path}: not UTF-8 text; save the file as UTF-8") from None
    text = _PASTED_SPACES.sub(lambda found: found[0].replace("\xa0", " "), text)
    try:
        # OmegaConf's loader reads 1e-9 as a number and refuses a repeated key; PyYAML's does not.
        is_mapping = isinstance(yaml.compose(text, yaml.SafeLoader), yaml.MappingNode)
        config = OmegaConf.to_container(OmegaConf.load(io.StringIO(text))) if is_mapping else None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        hint = "; use spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise ValueError(f"{path}, line {line}: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path}: not valid YAML ({error})") from None
    if not isinstance(config, dict) or not config:
        raise ValueError(f"{path}: expected YAML keys and values, such as 'draws: 50'")
    return {str(key): value for key, value in config.items()}


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return False
    return True
