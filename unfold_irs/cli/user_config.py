"""A user's YAML file."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold_irs.cli.ranges import expanded, is_range
from unfold_irs.files.text import decoded

#: Text from a web page can have no-break spaces where YAML needs real ones.
_PASTED_SPACES = re.compile(r"(?:^|[\r\n:,-])[ \xa0]+")
_MAX_CONFIG_BYTES = 2**20


def read_user_config(name: str) -> dict[str, Any]:
    """The mapping in a YAML file, in UTF-8 or in the encoding that its byte-order mark gives."""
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
            text = _with_ranges_written_out(text, root)
            config = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        hint = "; use spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise ValueError(f"{path}, line {line}: {error.problem}{hint}") from None
    except (yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        raise ValueError(f"{path}: not valid YAML ({str(error).splitlines()[0]})") from None
    if not isinstance(config, dict) or not config:
        raise ValueError(f"{path}: expected YAML keys and values, such as 'draws: 50'")
    return {str(key): value for key, value in config.items()}


def _with_ranges_written_out(text: str, root: yaml.MappingNode) -> str:
    """YAML itself would read 10:10:30 as one number in base 60."""
    swept = [item for key, node in root.value if key.value == "sweep" for item in _values(node)]
    for name, node in sorted(swept, key=lambda item: -item[1].start_mark.index):
        start, end = node.start_mark.index, node.end_mark.index
        if (values := expanded(f"sweep.{name}", text[start:end].strip("'\""))) is not None:
            text = f"{text[:start]}{values}{text[end:]}"
        elif isinstance(node, yaml.SequenceNode):
            for item in node.value:
                if isinstance(item, yaml.ScalarNode) and is_range(item.value):
                    raise ValueError(f"sweep.{name}: expected {item.value} without the dash")
    return text


def _values(section: yaml.Node) -> Iterator[tuple[str, yaml.Node]]:
    for key, node in section.value if isinstance(section, yaml.MappingNode) else ():
        is_section = key.value == "scenario" and node.start_mark.index > key.start_mark.index
        yield from _values(node) if is_section else [(key.value, node)]
