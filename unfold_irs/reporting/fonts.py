"""Installed fonts for the characters that the figures' own fonts lack."""

from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_OWN = ("STIXGeneral", "DejaVu Serif", "DejaVu Sans")  # these come with Matplotlib


def families_for(texts: Iterable[str]) -> tuple[list[str], str]:
    """The font families that cover ``texts``, in order, and the characters that none does."""
    lacking = {x for text in texts for x in text if not x.isascii() and x.isprintable()}
    families: list[str] = []
    for family in _OWN:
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
