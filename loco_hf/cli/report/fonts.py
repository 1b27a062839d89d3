"""Choice of the fonts for text in the picture. matplotlib's own font has no Chinese, Japanese or Korean."""

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_DEFAULT = "DejaVu Sans"


def families_for(text: str) -> list[str] | None:
    """Return installed font families that together have every character of `text`, or None if there are none."""
    families = [_DEFAULT]
    missing = _lacking(font_manager.findfont(_DEFAULT), set(text))
    if missing:
        _add_new_fonts()
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if not missing:
            break
        # A "last resort" font has every character, and draws each as a box.
        is_new = font.name not in families and "lastresort" not in font.name.replace(" ", "").lower()
        if is_new and _lacking(font.fname, missing) != missing:
            # Of the family's files, the one that counts is the one that matplotlib will pick.
            picked = font_manager.findfont(font_manager.FontProperties(family=[font.name]))
            families, missing = [*families, font.name], _lacking(picked, missing)
    return None if missing else families


def _lacking(path: str, characters: set[str]) -> set[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # It was removed, or is of a kind that matplotlib cannot draw.
        return characters
    return {character for character in characters if not font.get_char_index(ord(character))}


def _add_new_fonts() -> None:
    """Tell matplotlib of the fonts that were installed since it made its list, which it never updates."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in set(font_manager.findSystemFonts()) - known:
        try:
            font_manager.fontManager.addfont(path)
        except (OSError, RuntimeError, ValueError):
            continue
