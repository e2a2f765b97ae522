"""Users' text in scripts that matplotlib's own font lacks."""

from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.text import Text


def _covered(path: str) -> set[int]:
    try:
        return set(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return set()


@cache
def _usual() -> set[int]:
    return _covered(font_manager.findfont(font_manager.FontProperties())) | {ord("\n")}


@cache
def _family_with(character: str) -> str | None:
    """Fonts installed since matplotlib made its list count too."""
    for path in sorted(
        font_manager.findSystemFonts(), key=lambda path: ("bold" in path.lower(), path)
    ):
        if ord(character) in _covered(path):
            try:
                font_manager.fontManager.addfont(path)
            except (OSError, RuntimeError):  # such as a font of bitmaps
                continue
            return font_manager.get_font(path).family_name
    return None


def _rare(text: str) -> list[str]:
    return [character for character in text if ord(character) not in _usual()]


def literal(text: object) -> str:
    """Users' text, which is no mathematics. A character that no font has is given by its number."""
    lacking = {ord(c): f"‹U+{ord(c):04X}›" for c in _rare(str(text)) if not _family_with(c)}
    return str(text).translate(lacking).replace("$", r"\$")


def find_fonts(ax: Any) -> None:
    """For axes that hold `literal` text."""
    for text in ax.findobj(Text):
        if families := sorted({f for c in _rare(text.get_text()) if (f := _family_with(c))}):
            text.set_fontfamily([*rcParams["font.family"], *families])
