"""Cuts the figures' fonts from Matplotlib's DejaVu Sans: `python -m tests.fonts`."""

import shutil
from pathlib import Path

import matplotlib
from fontTools import subset
from fontTools.ttLib import TTFont

from testbed.views.figures.lettering import FAMILY, FONTS

SOURCE = Path(matplotlib.get_data_path(), "fonts", "ttf")
CHARACTERS = [*range(0x20, 0x7F), *range(0xA0, 0x100), 0x2013, 0x2026, 0x2212, 0x221E, 0x2264, 0x2265]


def cut(source, style):
    font = TTFont(SOURCE / source, recalcTimestamp=False)
    options = subset.Options(hinting=False, notdef_outline=True, glyph_names=True, name_IDs=range(7))
    options.drop_tables += ["GDEF", "GPOS", "GSUB", "MATH", "FFTM", "kern"]
    cutter = subset.Subsetter(options)
    cutter.populate(unicodes=CHARACTERS)
    cutter.subset(font)
    short = f"{FAMILY.replace(' ', '')}-{style}"
    names = {1: FAMILY, 3: short, 4: f"{FAMILY} {style}", 6: short}
    for record in font["name"].names:
        record.string = names.get(record.nameID, str(record))
    font.save(FONTS / f"{style.lower()}.ttf")


if __name__ == "__main__":
    cut("DejaVuSans.ttf", "Regular")
    cut("DejaVuSans-Bold.ttf", "Bold")
    shutil.copy(SOURCE / "LICENSE_DEJAVU", FONTS / "LICENSE")
