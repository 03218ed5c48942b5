"""The Stokes parameters: their codes on a FITS STOKES axis, and how a column's name spells them."""

import re

STOKES_CODES = {
    **{"I": 1, "Q": 2, "U": 3, "V": 4},
    **{"RR": -1, "LL": -2, "RL": -3, "LR": -4},  # circular feeds
    **{"XX": -5, "YY": -6, "XY": -7, "YX": -8},  # linear feeds
}
STOKES_PARAMETERS = {code: parameter for parameter, code in STOKES_CODES.items()}

_SUFFIXES = "STOKES|POLARI[SZ]ATION|POL"


def _name_pattern(letters: str, suffixes: str) -> str:
    """Return a pattern for a letter alone, after STOKES, or before a suffix: Q, STOKES_Q, Q_POLARISATION."""
    return rf"(?:STOKES[_ ]?)?(?P<letter>[{letters}])(?:[_ -]?(?:{suffixes}))?"


_WHOLE_NAME = re.compile(_name_pattern("IQUVT", _SUFFIXES))
_QU_IN_NAME = re.compile(rf"(?P<before>(?:.*[_ ])??){_name_pattern('QU', f'{_SUFFIXES}|MAP')}(?P<after>[_ ].*|\d*)")


def stokes_parameter(name: str) -> str | None:
    """Return I, Q, U or V if the whole of `name` spells that parameter. T and TEMPERATURE are I."""
    if name.upper() == "TEMPERATURE":
        return "I"
    match = _WHOLE_NAME.fullmatch(name.upper())
    return match["letter"].replace("T", "I") if match else None


def split_qu_name(name: str) -> tuple[str, str] | None:
    """Find Q or U in a longer name such as DUST_Q_353. Return the letter and the rest, which a Q shares with its U."""
    match = _QU_IN_NAME.fullmatch(name.upper())
    return (match["letter"], f"{match['before']}_{match['after']}") if match else None
