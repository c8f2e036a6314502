"""One colour, marker and line for each method, and which methods the figures show."""

import itertools
from collections.abc import Iterable
from typing import Any

Styles = dict[str, dict[str, Any]]
# Okabe and Ito's palette, which colour-blind readers can tell apart. In grey, markers do that.
_BLUE, _VERMILION, _GREEN, _PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
_ORANGE, _SKY, _BLACK, _GREY = "#E69F00", "#56B4E9", "#000000", "#808080"
#: Colour, marker, whether the marker is filled, line.
_FIXED = {
    "refined": (_BLACK, "*", True, "-"),
    "refined_torch": (_BLACK, "*", False, "--"),
    "refined_rounded": (_BLACK, "h", False, ":"),
    "refined_continuous": (_GREY, "_", True, "-."),
    "preconditioned": (_VERMILION, "D", True, "-"),
    "preconditioned_torch": (_VERMILION, "D", False, "--"),
    "preconditioned_local": (_VERMILION, "P", True, ":"),
    "unfolded": (_GREEN, "^", True, "-"),
    "unfolded_torch": (_GREEN, "^", False, "--"),
    "unfolded_untrained": (_GREEN, "v", False, ":"),
    "unfolded_local": (_GREEN, "X", True, "-."),
    "apg": (_BLUE, "o", True, "-"),
    "apg_random": (_BLUE, "o", False, "--"),
    "apg_20": (_SKY, "p", True, ":"),
    "apg_torch": (_SKY, "<", False, "-."),
    "apg_iteration": (_SKY, ">", False, "-."),
    "mm": (_PURPLE, "s", True, "-"),
    "mm_random": (_PURPLE, "s", False, "--"),
    "mm_torch": (_PURPLE, "P", False, "-."),
    "mm_compiled_iteration": (_PURPLE, "s", True, "-"),
    "apg_compiled_iteration": (_BLUE, "o", True, "-"),
    "unfolded_deep": (_GREEN, "^", False, "--"),
    "socp": (_ORANGE, "X", True, "-"),
    "search": (_GREY, "|", True, "-"),
    "mm_iteration": (_PURPLE, "d", False, "--"),
    "mm_dense_iteration": (_PURPLE, "d", True, ":"),
    "random_irs": (_GREY, "x", True, "--"),
    "no_irs": (_GREY, "+", True, ":"),
    "numpy_apg": (_ORANGE, "8", True, "-"),
    "pymanopt_cg": (_ORANGE, "H", False, "--"),
}
_SPARE_MARKERS = ("<", ">", "h", "v", "1", "2", "3", "4", "|")
_SPARE_COLOURS = (_ORANGE, "#882255", "#332288", "#999933", "#44AA99")
#: Variants that a crowded figure does without, in this order.
_DISPENSABLE = ("apg_20", "mm_random", "unfolded_untrained", "random_irs", "apg_random", "no_irs")
_MOST_METHODS = 6


def styles(methods: Iterable[str]) -> Styles:
    """Matplotlib's line options for each method. Users' methods take spare ones in turn."""
    spare = zip(
        itertools.cycle(_SPARE_COLOURS),
        itertools.cycle(_SPARE_MARKERS),
        itertools.repeat(True),
        itertools.cycle(("-.", "--")),
    )
    chosen = {name: _FIXED.get(name) or next(spare) for name in dict.fromkeys(methods)}
    return {
        name: {
            "color": colour,
            "marker": marker,
            "markerfacecolor": colour if filled else "none",
            "markersize": 7 if marker == "*" else 4.5,
            "linestyle": line,
        }
        for name, (colour, marker, filled, line) in chosen.items()
    }


def shown_methods(methods: Iterable[str], choice: str | list[str]) -> list[str]:
    """Those of ``methods`` that ``choice``, the key ``figure_methods``, puts in the figures."""
    shown = [name for name in dict.fromkeys(methods) if isinstance(choice, str) or name in choice]
    for name in _DISPENSABLE if choice == "auto" else ():
        if name in shown and len(shown) > _MOST_METHODS:
            shown.remove(name)
    return shown
