"""Which of a file's spare variables look like links. For suggestions only: a load never guesses."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from unfold_irs.files.cascade import likely_direct_row
from unfold_irs.files.catalogue import Catalogue, Name
from unfold_irs.files.layout import LINKS, ORDERS, Layout, Links, Stored, arrange, possible_layouts
from unfold_irs.files.variables import Cells, Variable, as_variable, from_parts

_IMAGINARY_FOR = {"real": "imag", "Real": "Imag", "re": "im", "Re": "Im", "_r": "_i"}
_USUAL_NAMES = {
    "direct": r"dir|^h_?[d0]|^d$|bu",
    "tx_irs": r"^g(?![a-z])|tx|bi|br|bs_?[ir]",
    "irs_user": r"^h_?r|iu|ru|user",
    "cascade": r"^c",
}
_PLANS = (tuple(LINKS), ("direct", "cascade"), ("tx_irs", "irs_user"))
_RESULT_NAMES = r"theta|phase|angle|beam|precod|^(sum_?)?rate|^si?nr|^w(opt|best|all)?(?![a-z])"
_TRIED = 8
_MOST_ENTRIES_READ = 2**22


class Candidate(NamedTuple):
    """An entry of ``names``, and the variable that it would give."""

    name: Name
    variable: Variable


class Guess(NamedTuple):
    """Entries of ``names`` under which the links agree in their shapes."""

    names: dict[str, Name]
    links: dict[str, Stored]
    layout: Layout
    direct_row: str | None = None


def candidates(catalogue: Catalogue) -> list[Candidate]:
    """The spare arrays, with real and imaginary parts joined, and then series such as h1, h2."""
    spare = catalogue.spare()
    whole = {name for name, variable in spare.items() if variable.is_complex}
    found = {x: Candidate(x, v) for x, v in spare.items() if x.rpartition(".")[0] not in whole}
    for name, (real, imaginary) in itertools.product(list(found), _IMAGINARY_FOR.items()):
        other = imaginary.join(name.rsplit(real, 1))
        if other != name and name in found and other in found:
            joined = from_parts(found[name].variable, found[other].variable)
            if joined.read is not None:
                found[name] = Candidate({"real": name, "imag": found.pop(other).name}, joined)
    series: dict[str, list[Candidate]] = {}
    for name in sorted(found, key=lambda name: (len(name), name)):
        series.setdefault(re.sub(r"\d+", "#", name), []).append(found[name])
    stacks = [
        Candidate([x.name for x in items], as_variable(Cells((n,), [x.variable for x in items])))
        for items in series.values()
        if (n := len(items)) > 1
    ]
    return [x for x in (*found.values(), *stacks) if x.variable.read is not None]


def guess_links(
    catalogue: Catalogue, known: Links, stated: Mapping[str, str], users: int | None
) -> Guess | None:
    """The likeliest variables for the links that are not ``known``, by shapes and usual names."""
    arrays = [x for x in candidates(catalogue) if x.variable.size > 1]
    arrays.sort(key=lambda x: (not x.variable.is_complex, -x.variable.size))
    arrays = list(itertools.islice(itertools.filterfalse(_is_a_result, arrays), _TRIED))
    if not known and not any(catalogue.names.get(link) for link in ORDERS):
        cascades = [
            guess for x in arrays for guess in _as_cascade_with_direct_row(x, stated, users)
        ]
        if cascades:  # their values bear these out, which no agreement of shapes does
            return max(cascades, key=_plausibility)
    guesses = []
    for plan in _PLANS:
        absent = [link for link in plan if link not in known]
        if not set(known) <= set(plan) or any(link in catalogue.names for link in absent):
            continue
        for chosen in itertools.permutations(arrays, len(absent)):
            picks = dict(zip(absent, chosen, strict=True))
            names = {link: x.name for link, x in picks.items()}
            if _overlap(list(names.values())):
                continue
            links = {**known, **{k: Stored(x.variable, stated.get(k)) for k, x in picks.items()}}
            # With S, A and F nearly any shapes agree, so the names have to speak for it.
            rare = ["SAF"] * all(itertools.starmap(_is_usual, names.items()))
            layouts = next(filter(None, (possible_layouts(links, x) for x in ["", "C", *rare])), [])
            guesses += [Guess(names, links, x) for x in layouts if users in (None, x.sizes["K"])]
    return max(guesses, key=_plausibility, default=None)


def _overlap(names: list[Name]) -> bool:
    used = [str(x) for name in names for x in (name if isinstance(name, list) else [name])]
    return len(set(used)) < len(used)


def _is_usual(link: str, name: Name) -> bool:
    return _is_named(_USUAL_NAMES[link], name)


def _is_named(pattern: str, name: Name) -> bool:
    last = re.findall(r"\w+", str(name))[-1:]
    return any(re.search(pattern, word, re.IGNORECASE) for word in last)


def _is_a_result(candidate: Candidate) -> bool:
    """Whether it looks like stored phases or beams, whose shapes often fit those of links."""
    if _is_named(_RESULT_NAMES, candidate.name):
        return True
    if any(_is_usual(link, candidate.name) for link in ORDERS):
        return False
    if (values := _values(candidate.variable)) is None:
        return False
    moduli = abs(values.squeeze())
    is_phases = moduli.any() and np.allclose(moduli[moduli > 0], 1, rtol=1e-4)
    return bool(is_phases) or any(_share_a_budget(np.moveaxis(moduli, x, 0)) for x in (0, -1))


def _share_a_budget(moduli: np.ndarray) -> bool:
    """Whether the draws along the first axis differ and yet have one power, as beams do."""
    powers = (moduli.reshape(len(moduli), -1) ** 2).sum(1)
    differ = not np.allclose(moduli, moduli[0], rtol=1e-3, atol=0)
    return differ and np.allclose(powers, powers[0], rtol=1e-4, atol=0)


def _as_cascade_with_direct_row(
    candidate: Candidate, stated: Mapping[str, str], users: int | None
) -> Iterator[Guess]:
    links = {"cascade": Stored(candidate.variable, stated.get("cascade"))}
    if len(candidate.variable.long_axes) < 3 or (values := _values(candidate.variable)) is None:
        return
    for layout in possible_layouts(links):
        if users in (None, layout.sizes["K"]) and layout.sizes["M"] > 2:
            first_draw = arrange("cascade", values, layout)[:1]
            if row := likely_direct_row(first_draw):
                yield Guess({"cascade": candidate.name}, links, layout, row)


def _values(variable: Variable) -> np.ndarray | None:
    """Its numbers, unless they are too many to read for a suggestion, or damaged."""
    try:
        return variable.array() if variable.size <= _MOST_ENTRIES_READ else None
    except Exception:  # the load will say what is wrong, if this variable is needed
        return None


def _plausibility(guess: Guess) -> tuple[int, ...]:
    sizes, variables = guess.layout.sizes, [stored.variable for stored in guess.links.values()]
    return (
        sum(variable.is_complex for variable in variables),
        sum(itertools.starmap(_is_usual, guess.names.items())),
        sum(variable.size for variable in variables),
        sizes["K"] > 1,
        sizes["M"],
        sum(ORDERS[link].endswith(x) for link, x in guess.layout.letters.items()),
        sizes["N"],
    )
