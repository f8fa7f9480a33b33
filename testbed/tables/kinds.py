"""What a single cell looks like."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

Kind = Literal["missing", "number", "time", "text"]

FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0, "wahr": 1.0, "falsch": 0.0}
MISSING = (
    r"(?:|n/?a|n\.a\.|<na>|[-+]?nan|nat|null|none|nil|missing|#[a-z/0]+[!?]?"
    "|[-?.\N{EN DASH}\N{EM DASH}]+|[-+]?(?:inf|infinity|\N{INFINITY}))"
)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]*"
CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.]?(?P<minute>\d{2})(?:[:.]?(?P<second>\d{2}(?:[.,]\d+)?))?)?\s*(?P<half>[ap]m)?"
)
STAMP = (
    rf"(?P<a>\d{{1,4}}|{_MONTH})[-/. ]+(?P<b>\d{{1,2}}|{_MONTH})[-/., ]+(?P<c>\d{{4}}|\d{{1,2}})"
    rf"(?:(?:t|,?\s+|[_:]){CLOCK}\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d{{2}}(?::?\d{{2}})?)?)?"
)
UNIT = r"(?: [^\d\s.,+-]\S{0,5}| ?%)"
"""After a number in a cell."""
COMPACT = r"^((?:19|20)\d{2})(\d{2})(\d{2})[t _]?"

_MISSING = re.compile(MISSING)
_NUMBER = re.compile(
    r"\(?[-+]?(?:\d{1,3}(?:[ ',.]\d{3})+(?:[.,]\d+)?|\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?[-)]?"
)
_TIME = re.compile(
    rf"{STAMP}|\d{{1,3}}:\d{{2}}(?::\d{{2}}(?:[.,]\d+)?)?\s*(?:[ap]m)?|(?:19|20)\d{{6}}[t _]\d[\d:]*z?"
)


def normal(cell: str) -> str:
    """Lower case, with full-width digits, odd spaces and the typographic minus as their plain forms."""
    return (
        cell.lower() if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-").lower()
    )


def kind_of(cell: str) -> Kind:
    cell = normal(cell)
    if _MISSING.fullmatch(cell):
        return "missing"
    if cell in FLAGS or _NUMBER.fullmatch(cell):
        return "number"
    if re.fullmatch(rf"[-+]?\d+(?:[.,]\d+)?{UNIT}", cell) and not _TIME.fullmatch(cell):
        return "number"
    # Three plain numbers with spaces between them are a row, and not a date.
    return "time" if _TIME.fullmatch(cell) and not re.match(r"[\d.]+ [\d.]+( |$)", cell) else "text"


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", normal(name))
