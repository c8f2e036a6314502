"""A user's YAML file."""

import io
import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold_irs.cli.values import is_range, is_text, read_value
from unfold_irs.files.text import decoded

#: YAML would read 1:30 in base 60 and 010 in base 8. What `read_value` leaves of them is text.
_OTHER_BASE = re.compile(r"[-+]?([\d_]+(:[\d_]+)+(\.[\d_]*)?|0[\d_]+)")
#: Text from a web page can have no-break spaces where YAML needs real ones.
_PASTED_SPACES = re.compile(r"(?:^|[\r\n:,-])[ \xa0]+")
_MAX_CONFIG_BYTES = 2**20


def read_user_config(name: str) -> tuple[dict[str, Any], set[str]]:
    """The mapping in a YAML file, and the dotted keys that it gives a range.

    The file is in UTF-8, or in the encoding that its byte-order mark gives.
    """
    path = Path(name).expanduser()
    if not path.is_file():
        raise ValueError(f"config: no such file: {path}")
    if path.stat().st_size > _MAX_CONFIG_BYTES:
        raise ValueError(f"{path}: expected a YAML file of at most 1 MiB")
    try:
        text = decoded(path.read_bytes())
    except UnicodeError:
        raise ValueError(f"{path}: not UTF-8 text; save the file as UTF-8") from None
    text = _PASTED_SPACES.sub(lambda found: found[0].replace("\xa0", " "), text)
    try:
        # OmegaConf's loader reads 1e-9 as a number and refuses a repeated key; PyYAML's does not.
        root, config = yaml.compose(text, yaml.SafeLoader), None
        if isinstance(root, yaml.MappingNode):
            config = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        hint = "; use spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise ValueError(f"{path}, line {line}: {error.problem}{hint}") from None
    except (yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        raise ValueError(f"{path}: not valid YAML ({str(error).splitlines()[0]})") from None
    if root is None or not isinstance(config, dict) or not config:
        raise ValueError(f"{path}: expected YAML keys and values, such as 'draws: 50'")
    ranges: set[str] = set()
    return {str(key): x for key, x in _reread("", root, config, ranges).items()}, ranges


def _reread(key: str, node: yaml.Node, parsed: Any, ranges: set[str]) -> Any:
    """``parsed``, what YAML made of ``node``, with each value as the command line reads it.

    The keys that were given a range are added to ``ranges``.
    """
    if isinstance(node, yaml.MappingNode) and isinstance(parsed, dict):
        yaml.SafeLoader("").flatten_mapping(node)  # writes out <<
        nodes = {name.value: inner for name, inner in node.value}
        for name in parsed:
            if inner := nodes.get(str(name)):
                parsed[name] = _reread(f"{key}.{name}".lstrip("."), inner, parsed[name], ranges)
        return parsed
    text = _unquoted(node, or_quoted=key.startswith("sweep."))
    if text is not None:
        if is_range(text):
            ranges.add(key)
        if (value := read_value(key, text, parsed)) is not parsed:
            return value
    if isinstance(node, yaml.SequenceNode) and isinstance(parsed, list):
        return [_reread(key, *each, set()) for each in zip(node.value, parsed, strict=True)]
    if text is not None and parsed is not None and (is_text(key) or _OTHER_BASE.fullmatch(text)):
        return text
    return parsed


def _unquoted(node: yaml.Node, or_quoted: bool = False) -> str | None:
    """A plain value, or a list of such, as it would be typed on the command line."""
    if isinstance(node, yaml.ScalarNode):
        return node.value if or_quoted or not node.style else None
    if isinstance(node, yaml.SequenceNode):
        items = [_unquoted(item) for item in node.value]
        return None if None in items else f"[{','.join(map(str, items))}]"
    return None
