"""How figures look: fonts, a colour, marker and line for each method, and which are shown."""

import itertools
from collections.abc import Collection, Iterable
from typing import Any

from matplotlib import font_manager
from matplotlib.colors import hsv_to_rgb, to_hex
from matplotlib.ft2font import FT2Font

Styles = dict[str, dict[str, Any]]
RC: dict[Any, Any] = {
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # spares Matplotlib a slow search for the title's place
    "legend.fontsize": 8,
    "legend.title_fontsize": 7,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    "lines.markeredgewidth": 0.8,
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
_FONTS = ("STIXGeneral", "DejaVu Serif", "DejaVu Sans")  # these come with Matplotlib
# Okabe and Ito's palette, which colour-blind readers can tell apart. In grey, markers do that.
_BLUE, _VERMILION, _GREEN, _PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
_ORANGE, _SKY, _BLACK, _GREY = "#E69F00", "#56B4E9", "#000000", "#808080"
_DARK_GREEN = "#004D38"
#: Colour, marker, whether the marker is filled, line.
_FIXED = {
    "refined": (_BLACK, "*", True, "-"),
    "refined_torch": (_BLACK, "*", False, "--"),
    "refined_rounded": (_BLACK, "h", False, ":"),
    "refined_continuous": (_GREY, "_", True, "-."),
    "refined_blind": (_GREY, "*", False, "--"),
    "phases_per_state": (_SKY, "o", False, "-."),
    "first_state": (_ORANGE, "v", True, "--"),
    "preconditioned": (_VERMILION, "D", True, "-"),
    "preconditioned_torch": (_VERMILION, "D", False, "--"),
    "unfolded": (_GREEN, "^", True, "-"),
    "unfolded_deep": (_DARK_GREEN, "P", True, "-"),
    "unfolded_blind": (_GREY, "^", False, "--"),
    "unfolded_torch": (_GREEN, "^", False, "--"),
    "unfolded_untrained": (_GREEN, "v", False, ":"),
    "apg": (_BLUE, "o", True, "-"),
    "apg_random": (_BLUE, "o", False, "--"),
    "apg_20": (_SKY, "p", False, ":"),
    "apg_20_tuned": (_SKY, "p", True, "--"),
    "apg_torch": (_SKY, "<", False, "-."),
    "apg_iteration": (_SKY, ">", False, "-."),
    "mm": (_PURPLE, "s", True, "-"),
    "mm_random": (_PURPLE, "s", False, "--"),
    "mm_torch": (_PURPLE, "P", False, "-."),
    "mm_compiled_iteration": (_PURPLE, "s", True, "-"),
    "apg_compiled_iteration": (_BLUE, "o", True, "-"),
    "socp": (_ORANGE, "X", True, "-"),
    "search": (_GREY, "|", True, "-"),
    "mm_iteration": (_PURPLE, "d", False, "--"),
    "mm_dense_iteration": (_PURPLE, "d", True, ":"),
    "random_irs": (_GREY, "x", True, "--"),
    "no_irs": (_GREY, "+", True, ":"),
    "numpy_apg": (_ORANGE, "8", True, "-"),
    "pymanopt_cg": (_ORANGE, "H", False, "--"),
}
PUBLISHED: dict[str, Any] = {
    "color": "0.45",
    "markerfacecolor": "none",
    "markersize": 4.5,
    "linestyle": "--",
}
_SPARE_MARKERS = ("<", ">", "h", "v", "1", "2", "3", "4", "|")
_SPARE_COLOURS = ("#882255", "#999933", "#332288", "#8C510A", "#EE3377", "#7B3FE4")
_GOLDEN_TURN = 0.381966  # of the colour wheel, so that hues never come back
#: Variants that a crowded figure does without, in this order.
_DISPENSABLE = ("apg_20", "mm_random", "unfolded_untrained", "random_irs", "apg_random", "no_irs")
_MOST_METHODS = 7


def styles(methods: Iterable[str], own: Collection[str] = ()) -> Styles:
    """Matplotlib's line options for each method.

    Any method without a fixed style has a colour to itself, and so has each of the user's ``own``,
    even under a built-in name.
    """
    further = (hsv_to_rgb((n * _GOLDEN_TURN % 1, 0.9, 0.75)).tolist() for n in itertools.count())
    spare = zip(
        itertools.chain(_SPARE_COLOURS, map(to_hex, further)),
        itertools.cycle(_SPARE_MARKERS),
        itertools.repeat(True),
        itertools.cycle(("-.", "--")),
    )
    fixed = {name: x for name, x in _FIXED.items() if name not in own}
    chosen = {name: fixed.get(name) or next(spare) for name in dict.fromkeys(methods)}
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


def families_for(texts: Iterable[str]) -> tuple[list[str], str]:
    """The font families that cover ``texts``, in order, and the characters that none does."""
    lacking = {x for text in texts for x in text if not x.isascii() and x.isprintable()}
    families: list[str] = []
    for family in _FONTS:
        found = _covered(FT2Font(font_manager.findfont(family)), lacking) if lacking else set()
        if found or not families:  # every further family slows all text down
            families.append(family)
            lacking -= found
    # Matplotlib's cached list does not know of fonts installed since it was made.
    for path in sorted(font_manager.findSystemFonts()) if lacking else ():
        try:
            font = FT2Font(path)
            if font.scalable and (found := _covered(font, lacking)):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                lacking -= found
        except (OSError, RuntimeError):  # unreadable, or of bitmaps only
            continue
    return families, "".join(sorted(lacking))


def _covered(font: FT2Font, characters: set[str]) -> set[str]:
    return {character for character in characters if font.get_char_index(ord(character))}
