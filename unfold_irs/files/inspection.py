"""All that a file holds, and a config to start from."""

from collections.abc import Generator, Iterator

import yaml

from unfold_irs.files import settings
from unfold_irs.files.catalogue import MAX_BYTES, Catalogue, FilePath
from unfold_irs.files.layout import (
    LEGEND,
    Links,
    possible_layouts,
    preferred,
    simulators_layout,
    with_parts_for_draws,
)
from unfold_irs.files.link_guesses import guess_links
from unfold_irs.files.links import find_links, require_complete
from unfold_irs.files.variables import Variable, element


def survey(paths: list[FilePath], max_bytes: float = MAX_BYTES) -> str:
    """A YAML config for the files, below a comment for each variable and each cell's element."""
    source = paths[0] if len(paths) == 1 else paths
    with Catalogue(source, None, max_bytes) as catalogue:
        lines = [f"Variables of {catalogue.title}:"]
        lines += [f"  {x.name}: {x}" for item in catalogue.listing() for x in _with_elements(item)]
        lines += ["", "A config to start from. Save all this as mine.yaml, check it, and run"]
        lines += ["  python evaluate.py config=mine.yaml"]
        path = str(source) if len(paths) == 1 else list(map(str, paths))
        config = [_setting("path", path), *_settings(catalogue)]
    comments = (f"# {_printable(line)}".rstrip() for line in lines)
    return "\n".join([*comments, "data:", *(f"  {line}" for line in config)])


def _with_elements(variable: Variable) -> Iterator[Variable]:
    """The catalogue has the elements only of cells that do not stack."""
    yield variable
    if not variable.obstacle and variable.cells and (count := len(variable.cells.items)) > 1:
        for number in range(1, count + 1):
            yield from _with_elements(element(variable, str(number))[0])


def _settings(catalogue: Catalogue) -> Iterator[str]:
    try:
        links = find_links(catalogue, {}, None)
        labellings = settings.labellings(catalogue, None, None)
        has_power = settings.watts(catalogue, power=None, power_dbm=None) is not None
        has_noise = settings.watts(catalogue, noise_power=None, noise_dbm=None) is not None
        if catalogue.version is not None:  # a file of ours needs no settings
            require_complete(catalogue, links, {}, None)
            return
    except ValueError as error:
        yield from (f"# {_printable(line)}" for line in str(error).splitlines())
        return
    users = yield from _links(catalogue, links, len(labellings[0]) if labellings else None)
    if not has_power:
        yield _setting("power_dbm", 30, "a placeholder")
    if labellings is None:
        yield _setting("group_sizes", [users], "a placeholder: all users in one group")
    if not has_noise:
        yield "# " + _setting("noise_dbm", -80, "unless the channels are divided by the noise")
    yield "# " + _setting("conjugate", ["direct", "irs_user"], "if the signal is h^H x")


def _links(catalogue: Catalogue, links: Links, users: int | None) -> Generator[str, None, int]:
    """The lines for ``names`` and ``axes``. Returns the number of users."""
    guess = guess_links(catalogue, links, {}, users) or guess_links(catalogue, links, {}, None)
    if guess is None:
        yield "# No variables fit together as links. Name yours, and give their axes:"
        yield "# " + _setting("names", {"direct": "Hd", "tx_irs": "G", "irs_user": "Hr"})
        yield "# " + _setting("axes", {"direct": "KN", "tx_irs": "MN", "irs_user": "KM"}, LEGEND)
        return users or 1
    if guess.names:
        absent = {} if "direct" in guess.links or guess.direct_row else {"direct": None}
        yield _setting("names", absent | guess.names, "a guess from the names and shapes")
    if guess.direct_row:
        yield _setting("direct_row", guess.direct_row, "every other row is a tile's product")
    layouts = [x for x in possible_layouts(guess.links) if users in (None, x.sizes["K"])]
    layouts = layouts if guess.names else preferred(guess.links, layouts)
    layout = layouts[0] if len(layouts) == 1 else guess.layout
    layout = simulators_layout(guess.links) or with_parts_for_draws(layout, guess.links) or layout
    is_sure = len(layouts) == 1 and not {"C", "F"} & set("".join(layout.axes.values()))
    doubt = "" if is_sure else ", a guess: other readings may fit"
    yield _setting("axes", layout.axes, f"{layout}{doubt}")
    yield f"# {LEGEND}"
    if layout.subcarriers > 1:
        yield "# F is where Sionna and DeepMIMO keep subcarriers. If yours are draws, write B."
        yield "# For one set of phases on all subcarriers, add states=F to the command."
    return layout.sizes["K"]


def _setting(key: str, value: object, comment: str = "") -> str:
    written = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=2**30)
    return f"{key}: {written.strip()[1:-1]}" + (f"  # {comment}" if comment else "")


def _printable(line: str) -> str:
    """A variable's name must not end the comment that it is in."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in line)
