"""Plain text as LaTeX that is all ASCII and needs no package."""

import re
import unicodedata

_TEXT = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": "{`}",
    "\u2013": "{--}",
    "\u2014": "{---}",
    "\u2010": "-",
    "\u2011": "-",
    "\u2026": r"\ldots{}",
    "\u2018": "{`}",
    "\u2019": "'",
    "\u201c": "{``}",
    "\u201d": "{''}",
    "\u2030": r"\textperthousand{}",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
    "§": r"\S{}",
    "ß": r"\ss{}",
    "\u0131": r"\i{}",
    **{
        c: f"\\{name}{{}}"
        for c, name in zip("øØłŁæÆœŒ", ["o", "O", "l", "L", "ae", "AE", "oe", "OE"], strict=True)
    },
}
_SYMBOLS = {
    "\u2212": "-",
    "°": r"^\circ",
    "\u00d7": r"\times",
    "·": r"\cdot",
    "\u22c5": r"\cdot",
    "÷": r"\div",
    "±": r"\pm",
    "≤": r"\le",
    "≥": r"\ge",
    "≠": r"\ne",
    "≈": r"\approx",
    "∞": r"\infty",
    "√": r"\surd",
    "→": r"\to",
    "←": r"\gets",
    "∂": r"\partial",
    "∆": r"\Delta",
    "∑": r"\Sigma",
    "∈": r"\in",
    "\u2032": "'",
    "\u2044": "/",
    "\u2215": "/",
    "\u2113": r"\ell",
    "‖": r"\|",
}
_ACCENTS = {
    **dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True)),
    **dict(zip("\u0308\u030a\u030b\u030c\u0327\u0323", '"rHvcd', strict=True)),
}
_MATH_ACCENTS = {"`": "grave", "'": "acute", "^": "hat", "~": "tilde", "=": "bar", ".": "dot", '"': "ddot"}
_GREEK = re.split(
    " ",
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau "
    "upsilon varphi chi psi omega",
)
_CAPITALS = re.split(
    " ", "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma Sigma T Upsilon Phi X Psi Omega"
)
_MATH = _SYMBOLS | {
    chr(first + k): "\\" * (len(name) > 1) + name
    for first, names in ((0x3B1, _GREEK), (0x391, _CAPITALS))
    for k, name in enumerate(names)
    if len(name) > 1 or names is _GREEK
}
_TEXT |= {chr(0x391 + k): name for k, name in enumerate(_CAPITALS) if len(name) == 1}
_PIECES = re.compile(
    r"""(?P<power> (?<![\w.]) \d (?:\.\d+)? e[+-]\d+ (?!\w))
    | (?P<minus> (?<![^\s\[(=]) - (?=\d|\.\d|inf\b))
    | (?P<infinity> (?<![^\[ -]) inf (?=[\],]))
    | (?P<raised> [⁰¹²³⁴-⁹⁺⁻ⁿ]+)
    | (?P<lowered> [₀-₉₊₋]+)
    | (?P<dashes> -(?=-))
    | .[\u0300-\u036f]*""",
    re.VERBOSE,
)


def escaped(words: str) -> str:
    """Numbers get a true minus sign and a power of ten. A letter that pdfLaTeX lacks shows as its code."""
    return "".join(map(_piece, _PIECES.finditer(" ".join(words.split()))))


def _piece(found: re.Match[str]) -> str:
    piece = found[0]
    if found.lastgroup == "power":
        digits, power = piece.split("e")
        return f"${digits}{{\\times}}10^{{{int(power)}}}$"
    if found.lastgroup in ("raised", "lowered"):
        plain = unicodedata.normalize("NFKC", piece).replace("\u2212", "-")
        return f"${'^' if found.lastgroup == 'raised' else '_'}{{{plain}}}$"
    if found.lastgroup:
        return {"minus": "$-$", "dashes": "-{}", "infinity": r"$\infty$"}[found.lastgroup]
    return _letter(piece)


def _letter(letter: str) -> str:
    """With its accents."""
    if letter in _TEXT:
        return _TEXT[letter]
    if letter in _MATH:
        return f"${{{_MATH[letter]}}}$" if letter in "\u00d7·\u22c5" else f"${_MATH[letter]}$"
    if letter.isascii() and letter.isprintable():
        return letter
    parts = unicodedata.normalize("NFKD", letter)
    base, marks = parts[0], parts[1:]
    if marks and all(mark in _ACCENTS for mark in marks):
        written = _letter(base)
        for accent in (_ACCENTS[mark] for mark in marks):
            if base in _MATH:
                written = f"$\\{_MATH_ACCENTS.get(accent, 'check')}{{{written.strip('$')}}}$"
            else:
                written = f"\\{accent}{{{written}}}"
        return written
    return f"(U+{ord(letter):04X})" if parts == letter and not marks else "".join(map(_letter, parts))
