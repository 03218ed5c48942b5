"""Rewording a message for Python callers, so that it names keywords and functions, and not flags and commands.

Messages are written for the command line, and `errors` passes each through `for_python`. A flag is recognised only if
it is known and stands as a word of its own, so that a path such as `x--nside` or `a --nside.fits` is kept.
"""

import re

from hpxtool.shared_options import DECLARATIONS

_START = r"(?<![^\s(])"
_END = r"(?=[.,;:)]?(?:\s|$))"

_NUMBER = r"-?(?:(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]?\d+)?)"
# The rule "or" differs from the English word by being in quotes, or at the end of a sentence.
_RULE = r"(?:[^\s=]+=)?(?:mean|sum|min|max|variance|fraction|quadrature|mode|median|first|last|'or'|or(?=\.|$))"
_ANGLES = r"[^\s,]+(?:,[^\s,]+){2,3}"

# The flags that only one or two commands have. The loop below adds the shared ones.
_SWITCHES = {"credible-level", "cube", "extensions", "facets", "inverse", "partial", "stack", "stats"}
_OTHER_FLAGS = "centers contours id label like outline pixel-column pixel-size points radius resolution scheme size"
_OTHER_FLAGS += " tile-width title"
_VALUES = {
    "box": _ANGLES,
    "cmap": r"\S+(?= is not a)",
    "faces": _NUMBER,
    "format": "fits|png",
    "method": "nearest|bilinear|area",
    "overlap": _RULE,
    "projection": "healpix|[A-Z]{3}",
    "reduce": _RULE,
    "region": _ANGLES,
    "stokes": "[IQUV]+",
}
"""For the flags that a message may give with a value, the words after the flag that are a value and not English."""
_KEYWORDS = {flag: flag.replace("-", "_") for flag in (*_SWITCHES, *_OTHER_FLAGS.split(), *_VALUES)}

for _keyword, _option in DECLARATIONS.items():
    _flag = _option.flag.names[-1].removeprefix("--") if _option.flag else _keyword.replace("_", "-")
    _KEYWORDS[_flag] = _keyword
    if _option.types == (bool,):
        _SWITCHES.add(_flag)
    elif _option.choices or _option.types in ((int,), (float,)):
        _VALUES[_flag] = "|".join(map(str, _option.choices)) or _NUMBER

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
_FLAG = re.compile(rf"{_START}--({'|'.join(_KEYWORDS)}){_END}")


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
        flag, keyword = match[1], _KEYWORDS[match[1]]
        parts.append(text[done : match.start()])
        done = match.end()
        # Several values may share one flag, as in "--frame galactic, ecliptic or earth".
        value = re.compile(f"( |, | or )({_VALUES.get(flag, '(?!)')}){_END}")
        while (found := value.match(text, done)) and (found[1] == " ") == (done == match.end()):
            parts.append((f"{keyword}=" if found[1] == " " else found[1]) + _value(found[2]))
            done = found.end()
        if done == match.end():
            parts.append(f"{keyword}=True" if flag in _SWITCHES else bare.format(keyword))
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
