"""The figures' font, and text that fits a width.

The font is the Latin part of DejaVu Sans. Embedding the whole one in a PDF takes longer than drawing the
figure, so it stands in only for other letters.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path

from testbed.views.text import shortened

FAMILY, FONTS = "Testbed Sans", Path(__file__).with_name("fonts")


@cache
def families() -> list[str]:
    for file in sorted(FONTS.glob("*.ttf")):
        fontManager.addfont(file)
    return [FAMILY, "DejaVu Sans"]


@contextmanager
def fonts_found_once() -> Iterator[None]:
    """Matplotlib looks up the font files each time that it measures or draws a text. Its settings must not
    change in here."""
    name, found = "_find_fonts_by_props", dict[FontProperties, Any]()
    if not (find := getattr(fontManager, name, None)) or name in vars(fontManager):
        yield
        return

    def remembered(font: Any, *more: Any, **options: Any) -> Any:
        if more or options or not isinstance(font, FontProperties):
            return find(font, *more, **options)
        if (files := found.get(font)) is None:
            files = found[font.copy()] = find(font)
        return files

    setattr(fontManager, name, remembered)
    try:
        yield
    finally:
        delattr(fontManager, name)


@lru_cache(4096)
def _points(words: str, bold: bool) -> float:
    font = FontProperties(family=families(), size=10, weight="bold" if bold else "normal")
    return text_to_path.get_text_width_height_descent(words, font, ismath=False)[0] / 10


def inches(words: str, size: float, bold: bool = False) -> float:
    """The width of one line of `size` points."""
    return _points(words, bold) * size / 72 if words else 0.0


def fitted(words: str, room: float, size: float, bold: bool = False) -> str:
    """One line, shortened to `room` inches."""
    length = len(line := shortened(words, 200))
    while (width := inches(line, size, bold)) > room and length > 4:
        length = max(4, min(length - 1, int(length * room / width)))
        line = shortened(words, length)
    return line


def pieces(label: str) -> list[str]:
    """Of a label with config keys, between which a line may break."""
    return re.split(r"(?<=[. ])(?=\D)", label)


def broken(label: str, room: float, size: float = 8) -> str:
    """An axis's label in lines of at most `room` inches."""
    lines = [""]
    for piece in pieces(label):
        if lines[-1] and inches((lines[-1] + piece).strip(), size) > room:
            lines.append("")
        lines[-1] += piece
    return "\n".join(fitted(line, room, size) for line in lines)


def wrapped(words: str, room: float, size: float, bold: bool = False) -> list[str]:
    """Lines of at most `room` inches."""
    if inches(whole := " ".join(words.split()), size, bold) <= room:
        return [whole]
    lines: list[str] = []
    for word in words.split():
        if lines and inches(f"{lines[-1]} {word}", size, bold) <= room:
            lines[-1] += f" {word}"
        else:
            lines.append(fitted(word, room, size, bold))
    return lines
