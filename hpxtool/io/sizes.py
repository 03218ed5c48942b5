"""Format and parse sizes in bytes, such as `500M`."""

import re

from hpxtool.errors import OptionError

_PREFIXES = "KMGTPE"


def format_size(size: int) -> str:
    """Return a size such as "512 bytes" or "1.5 GiB"."""
    if size < 1024:
        return f"{size} bytes"
    power = min((size.bit_length() - 1) // 10, len(_PREFIXES))
    return f"{size / 1024**power:.1f}".removesuffix(".0") + f" {_PREFIXES[power - 1]}iB"


def parse_size(text: str) -> int:
    """Return the number of bytes in `500M`, `2TiB` or a plain number. Every prefix is a power of 1024."""
    match = re.fullmatch(rf"(\d{{1,30}}(?:\.\d+)?)\s*(?:([{_PREFIXES}])I?)?B?", text.strip().upper())
    if match is None:
        raise OptionError(f"{text!r} is not a size. Give bytes, or a number with K, M, G or T, such as 200G.")
    power = _PREFIXES.index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * 1024**power)
