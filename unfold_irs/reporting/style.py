"""One colour, marker and line for each method, and the names of the axes."""

import itertools
from collections.abc import Iterable
from typing import Any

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
    "mm_iteration": (_PURPLE, "d", False, "--"),
    "mm_dense_iteration": (_PURPLE, "d", True, ":"),
    "random_irs": (_GREY, "x", True, "--"),
    "no_irs": (_GREY, "+", True, ":"),
    "numpy_apg": (_ORANGE, "8", True, "-"),
    "pymanopt_cg": (_ORANGE, "H", False, "--"),
}
_SPARE_MARKERS = ("<", ">", "h", "v", "1", "2", "3", "4", "|")
_SPARE_COLOURS = (_ORANGE, "#882255", "#332288", "#999933", "#44AA99")
_TITLES = {
    "num_antennas": "Antennas N",
    "num_tiles": "Tiles M",
    "power_dbm": "Transmit power (dBm)",
    "group_sizes": "Group sizes",
    "phase_bits": "Phase bits",
    "estimation_error": "Estimation error (NMSE)",
    "max_iterations": "Iteration cap",
}


def styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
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


def axis_title(name: str) -> str:
    """What a swept setting is called in figures and tables."""
    return _TITLES.get(name, name)


def value_text(name: str, value: Any) -> str:
    """How a swept value is shown."""
    if value is None:
        return "continuous" if name == "phase_bits" else "default"
    return f"{value:g}" if isinstance(value, float) else str(value)
