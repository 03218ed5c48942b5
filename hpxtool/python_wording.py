"""Rewording a message for Python callers, so that it names keywords and functions, and not flags and commands.

Messages are written for the command line, and `errors` passes each through `for_python`. A flag is recognised only if
it is listed here and stands as a word of its own, so that a path such as `x--nside` or `a --nside.fits` is kept.
"""

import re

_START = r"(?<![^\s(])"
_END = r"(?=[.,;:)]?(?:\s|$))"

_NUMBER = r"-?(?:(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]?\d+)?)"
_ORDERING = "ring|nested"
_FRAME = "galactic|equatorial|ecliptic|icrs|fk5|fk4|earth"
# The rule "or" differs from the English word by being in quotes, or at the end of a sentence.
_RULE = r"(?:[^\s=]+=)?(?:mean|sum|min|max|variance|fraction|quadrature|mode|median|first|last|'or'|or(?=\.|$))"
_ANGLES = r"[^\s,]+(?:,[^\s,]+){2,3}"

_SWITCHES = (
    "coverage credible-level crop cube extensions facets inverse invert-mask overwrite partial stack stats trust-wcs"
)
_WITHOUT_VALUES = (
    "at catalogue-hdu center centers collapse column contours credible exclude hdu id label lat like lon mask max "
    "max-size min orientation outline pixel-column pixel-size points radius resolution scheduler scheme select "
    "size tile-width title weight"
)
_VALUES = {
    "blank": _NUMBER,
    "box": _ANGLES,
    "catalogue-frame": _FRAME,
    "cmap": r"\S+(?= is not a)",
    "convention": "cf|cdo",
    "default-frame": _FRAME,
    "default-ordering": _ORDERING,
    "faces": _NUMBER,
    "facet4": "duplicate|split|join",
    "fill": "mean|copy|blank",
    "format": "fits|png",
    "frame": _FRAME,
    "layout": "diagonal|north|south|upright",
    "method": "nearest|bilinear|area",
    "nside": _NUMBER,
    "ordering": _ORDERING,
    "overlap": _RULE,
    "projection": "healpix|[A-Z]{3}",
    "reduce": _RULE,
    "region": _ANGLES,
    "region-frame": _FRAME,
    "scale": "linear|log|asinh|hist",
    "stokes": "[IQUV]+",
    "to-frame": _FRAME,
    "to-ordering": _ORDERING,
}
"""For the flags that a message may give with a value, the words after the flag that are a value and not English."""
_KEYWORDS = {"column": "columns", "min": "vmin", "max": "vmax"}

_PHRASES = [
    ("-r for ring or -n for nested", 'default_ordering="ring" or default_ordering="nested"'),
    ("or -n or -r for", "or `default_ordering` for"),
    (r"with -C(?=\.)", "with `columns`"),
    ("--partial, --full,", "`partial`,"),
    (r"(?<=\), pass )--column(?=\.)", "`column`"),  # hips shows one column
    ("Repeat --hdu to", "Give --hdu a list to"),
    (r"^--like (?![a-z]+s )", "For --like, "),
    (r"^--(select|at|collapse) ([^=]*=?) (?=is neither AXIS|is not AXIS)", r'\1="\2" '),
    (r"\b(?:(?<=as in )|(?<=use )|(?<=pass ))(convert|grid) (--nside|--facet4 join)", r"`\1 \2`"),
    (r"\bthis command\b", "this function"),
    ("MAP and CATALOGUE", "`source` and `catalogue`"),
    ("one INPUT before its OUTPUT", "one input in `sources`"),
    (f"an INPUT{_END}", "a `source`"),
    (f"an OUTPUT{_END}", "a `target`"),
    (f"(another|The|FITS) OUTPUT{_END}", r"\1 `target`"),
]

# `hpxtool view` has no function, and so stays as it is.
_COMMANDS = "bin|convert|cubeface|grid|hips|info|locate|merge|moc|plot|project|reproject|resample|sample|stamps|ungrid"
_COMMAND = re.compile(rf"`(?:hpxtool |(?=\w+ --))({_COMMANDS})( [^`]*)?`")
# A value of --at may hold spaces, as in "1 GeV", so it ends only with the clause.
_PLANES = re.compile(
    rf"{_START}--(at|select) ([^\s=]+)=(.*?)"
    r"(?= (?:is|has|takes|matches|needs|for|--select) |, |(?<!\.)\.(?: |$)|$)"
)
_FLAG = re.compile(rf"{_START}--({'|'.join([*_SWITCHES.split(), *_WITHOUT_VALUES.split(), *_VALUES])}){_END}")


def for_python(message: str) -> str:
    """Return a message in the words of the Python API. Rewording the result again changes nothing."""
    for phrase, replacement in _PHRASES:
        message = re.sub(phrase, replacement, message)
    message = _COMMAND.sub(_call, message)
    message = _PLANES.sub(_planes, message).replace("} select={", ", ")
    return _with_keywords(message, bare="`{}`")


def _with_keywords(text: str, bare: str) -> str:
    """Replace each flag, and any values after it. `bare` is the format of a keyword that has no value."""
    text = re.sub(f"{_START}--full{_END}", "partial=False", text)
    parts, done = [], 0
    for match in _FLAG.finditer(text):
        flag = match[1]
        keyword = _KEYWORDS.get(flag, flag.replace("-", "_"))
        parts.append(text[done : match.start()])
        done = match.end()
        # Several values may share one flag, as in "--frame galactic, ecliptic or earth".
        value = re.compile(f"( |, | or )({_VALUES.get(flag, '(?!)')}){_END}")
        while (found := value.match(text, done)) and (found[1] == " ") == (done == match.end()):
            parts.append((f"{keyword}=" if found[1] == " " else found[1]) + _value(found[2]))
            done = found.end()
        if done == match.end():
            parts.append(f"{keyword}=True" if flag in _SWITCHES.split() else bare.format(keyword))
    return "".join(parts) + text[done:]


def _call(match: re.Match[str]) -> str:
    """Return a command line as a call."""
    flags, _, target = (match[2] or "").partition(" INPUT ")
    if not flags:
        return f"`hpxtool.{match[1]}`"
    arguments = [f'source, "{target}"' if target else "...", *_with_keywords(flags, bare="{}=...").split()]
    return f"`hpxtool.{match[1]}({', '.join(arguments)})`"


def _planes(match: re.Match[str]) -> str:
    """Return `--select AXIS=INDEX` or `--at AXIS=VALUE` as a keyword with a dict."""
    keyword, axis, given = match.groups()
    ends = given.split("..")
    if given == "INDEX":
        value = given
    elif len(ends) == 2 and "..." not in given:
        value = f"({', '.join(_literal(end) if end else 'None' for end in ends)})"
    else:
        value = _literal(given)
    return f'{keyword}={{"{axis}": {value}}}'


def _value(text: str) -> str:
    name, _, rule = text.rpartition("=")
    return f'{{"{name}": {_literal(rule)}}}' if name else _literal(text)


def _literal(text: str) -> str:
    return text if re.fullmatch(_NUMBER, text) else '"' + text.strip("'").replace('"', '\\"') + '"'
