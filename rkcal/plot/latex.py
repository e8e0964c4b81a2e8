"""Plain text as LaTeX, for figures under Matplotlib's `text.usetex`."""

import unicodedata

_SYMBOLS = {
    **{character: "\\" + character for character in "%$#&_{}"},
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "°": r"$^\circ$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "∂": r"$\partial$",
    "√": r"$\surd$",
    "′": "$'$",
    "ς": r"$\varsigma$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
# LaTeX has no commands for the Greek letters that look like Latin ones.
_SYMBOLS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def for_latex(text: str) -> str:
    """LaTeX that prints this text. Accented letters, and scripts other than Greek, are left to the preamble."""
    # "$$" would open a display, so formulas that touch are parted by an empty group.
    return "".join(map(_character, text)).replace("$$", "${}$")


def _character(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if character.isupper() else name}$"
    plain = unicodedata.normalize("NFKC", character)  # as μ for the micro sign, or 2 for ²
    if plain == character:
        return character
    script = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])
    return for_latex(plain) if script is None else f"{script}{{{for_latex(plain)}}}"
