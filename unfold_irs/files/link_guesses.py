"""Which of a file's spare variables look like links. For suggestions only: a load never guesses."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfold_irs.core.problem_arguments import CHANNELS
from unfold_irs.files.cascade import likely_direct_row
from unfold_irs.files.catalogue import Catalogue, Name
from unfold_irs.files.layout import ORDERS, Layout, Links, possible_layouts
from unfold_irs.files.suggestions import option
from unfold_irs.files.variables import Refused, Variable, element, from_parts, from_series

_IMAGINARY_FOR = {"real": "imag", "Real": "Imag", "re": "im", "Re": "Im", "_r": "_i"}
_USUAL_NAMES = {
    "direct": r"dir|^h_?[d0]|^d$|bu",
    "tx_irs": r"^g(?![a-z])|tx|bi|br|bs_?[ir]",
    "irs_user": r"^h_?r|iu|ru|user",
    "cascade": r"^c",
}
_PLANS = (CHANNELS, ("direct", "cascade"), ("tx_irs", "irs_user"))
_RESULT_NAMES = r"theta|phase|angle|beam|precod|^(sum_?)?rate|^si?nr|^w(opt|best|all)?(?![a-z])"
_TRIED = 8
_MOST_ENTRIES_READ = 2**22


class Guess(NamedTuple):
    """Entries of ``names`` under which the links agree in their shapes."""

    names: dict[str, Name]
    links: Links
    layout: Layout
    direct_row: str | None = None


def guess_links(
    catalogue: Catalogue, known: Links, stated: Mapping[str, str], users: int | None
) -> Guess | None:
    """The likeliest variables for the links that are not ``known``, by shapes and usual names."""

    def guesses(picks: Links) -> list[Guess]:
        names = {link: x.name for link, x in picks.items()}
        links = {**known, **{k: replace(x, axes=stated.get(k, "")) for k, x in picks.items()}}
        # With S, A and F nearly any shapes agree, so the names have to speak for it.
        rare = ["SAF"] * all(_is_named(_USUAL_NAMES[link], x) for link, x in names.items())
        layouts = next(filter(None, (possible_layouts(links, x) for x in ["", "C", *rare])), [])
        return [Guess(names, links, x) for x in layouts if users in (None, x.sizes["K"])]

    arrays = [x for x in _candidates(catalogue) if x.size > 1]
    arrays.sort(key=lambda x: (not x.is_complex, -x.size))
    arrays = list(itertools.islice(itertools.filterfalse(_is_a_result, arrays), _TRIED))
    found: list[Guess] = []
    if not known and not any(catalogue.names.get(link) for link in ORDERS):
        for array in arrays:
            if len(array.long_axes) in (3, 4) and (values := _values(array)) is not None:
                found += _with_direct_row(guesses({"cascade": array}), values)
    if found:  # their values bear these out, which no agreement of shapes does
        return max(found, key=_plausibility)
    for plan in _PLANS:
        absent = [link for link in plan if link not in known]
        if set(known) <= set(plan) and not any(link in catalogue.names for link in absent):
            for chosen in itertools.permutations(arrays, len(absent)):
                if not _overlap([x.name for x in chosen]):
                    found += guesses(dict(zip(absent, chosen, strict=True)))
    return max(found, key=_plausibility, default=None)


def require_no_direct(catalogue: Catalogue, layouts: list[Layout]) -> None:
    """Refuse to take zeros if a variable that nobody named may be the direct link."""
    if "direct" in catalogue.names or catalogue.locate("direct"):
        return
    without = f"If there is no direct link, say {catalogue.with_names(direct=None)}"
    if "cascade" in layouts[0].axes:
        without += f"\nIf it is the cascade's last row (or first), say {option(direct_row='last')}"
    for x in catalogue.listing():
        if x.hides or (x.obstacle and re.fullmatch(r"(?i)(\w+\.)*(h_?d|direct)", x.name)):
            raise Refused(f"no variable 'direct', but {x.name} is {x}\n{without}")
    in_use = "".join(axes for layout in layouts for axes in layout.axes.values())
    sizes = {(b, x.sizes["K"], x.sizes["N"]) for x in layouts for b in (x.draws, x.sizes["B"])}
    for variable in _look_alikes(catalogue):
        readings = (x.sizes for x in possible_layouts({"direct": variable}, in_use))
        fits = any((x["B"], x["K"], x["N"]) in sizes for x in readings)
        if fits and (variable.size > 1 or variable.is_complex):
            raise Refused(
                f"no variable 'direct', but {variable.name} has its shape.\n"
                f"If that is it, say {catalogue.with_names(direct=variable.name)}\n{without}"
            )


def _candidates(catalogue: Catalogue) -> list[Variable]:
    """The spare arrays, with real and imaginary parts joined, and then series such as h1, h2."""
    spare = catalogue.spare()
    whole = {x.name for x in spare if x.is_complex}
    found = {x.name: x for x in spare if x.name.rpartition(".")[0] not in whole}
    for name, (real, imaginary) in itertools.product(list(found), _IMAGINARY_FOR.items()):
        other = imaginary.join(name.rsplit(real, 1))
        if other != name and name in found and other in found:
            joined = from_parts(found[name], found[other])
            if not joined.obstacle:
                found[name] = joined
                del found[other]
    series: dict[str, list[Variable]] = {}
    for name in sorted(found, key=lambda name: (len(name), name)):
        series.setdefault(re.sub(r"\d+", "#", name), []).append(found[name])
    stacks = [from_series(items) for items in series.values() if len(items) > 1]
    return [x for x in (*found.values(), *stacks) if not x.obstacle]


def _look_alikes(catalogue: Catalogue) -> Iterator[Variable]:
    """The `_candidates`, but cells' elements or series only if ``names`` uses such too."""
    named = [catalogue.names.get(link) for link in ORDERS]
    indices = [x for name in named if isinstance(name, str) for x in re.findall(r"{(\d+)}", name)]
    uses_series = any(isinstance(name, list | tuple) for name in named)
    for variable in _candidates(catalogue):
        is_element = isinstance(variable.name, str) and "{" in variable.name
        if uses_series if isinstance(variable.name, list) else indices or not is_element:
            yield variable
        if indices and (item := element(variable, indices[0])):
            yield item[0]


def _overlap(names: list[Name]) -> bool:
    used = [str(x) for name in names for x in (name if isinstance(name, list) else [name])]
    return len(set(used)) < len(used)


def _is_named(pattern: str, name: Name) -> bool:
    last = re.findall(r"\w+", str(name))[-1:]
    return any(re.search(pattern, word, re.IGNORECASE) for word in last)


def _is_a_result(variable: Variable) -> bool:
    """Whether it looks like stored phases or beams, whose shapes often fit those of links."""
    if _is_named(_RESULT_NAMES, variable.name):
        return True
    is_usual = _is_named("|".join(_USUAL_NAMES.values()), variable.name)
    if is_usual or (values := _values(variable)) is None:
        return False
    moduli = abs(values.squeeze())
    is_phases = moduli.any() and np.allclose(moduli[moduli > 0], 1, rtol=1e-4)
    return bool(is_phases) or any(_share_a_budget(np.moveaxis(moduli, x, 0)) for x in (0, -1))


def _share_a_budget(moduli: np.ndarray) -> bool:
    """Whether the draws along the first axis differ and yet have one power, as beams do."""
    powers = (moduli.reshape(len(moduli), -1) ** 2).sum(1)
    differ = not np.allclose(moduli, moduli[0], rtol=1e-3, atol=0)
    return differ and np.allclose(powers, powers[0], rtol=1e-4, atol=0)


def _with_direct_row(guesses: list[Guess], cascade: np.ndarray) -> Iterator[Guess]:
    for guess in guesses:
        first_draw = guess.layout.arrange("cascade", cascade)[:1]
        if guess.layout.sizes["M"] > 2 and (row := likely_direct_row(first_draw)):
            yield guess._replace(direct_row=row)


def _values(variable: Variable) -> np.ndarray | None:
    """Its numbers, unless they are too many to read for a suggestion, or damaged."""
    try:
        return variable.array() if variable.size <= _MOST_ENTRIES_READ else None
    except Refused:  # the load will say what is wrong, if this variable is needed
        return None


def _plausibility(guess: Guess) -> tuple[int, ...]:
    sizes, variables = guess.layout.sizes, guess.links.values()
    return (
        sum(variable.is_complex for variable in variables),
        sum(_is_named(_USUAL_NAMES[link], name) for link, name in guess.names.items()),
        sum(variable.size for variable in variables),
        sizes["K"] > 1,
        sizes["M"],
        sum(ORDERS[link].endswith(x.replace("1", "")) for link, x in guess.layout.axes.items()),
        sizes["N"],
    )
