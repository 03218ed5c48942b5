"""Look up the values of header keywords, and check their types."""

import math
from typing import Any

from hpxtool.errors import InputError
from hpxtool.fits.cards import COMMENTARY, Card


class Keywords:
    """The values in a header, by keyword. A keyword with an empty value counts as absent.

    The first argument is the file's name, for messages. Absent keywords are looked up in `fallback`.
    """

    def __init__(self, owner: str, cards: list[Card], fallback: "Keywords | None" = None) -> None:
        self.owner = owner
        self.cards = cards
        self._fallback = fallback
        self._values: dict[str, list[Any]] = {}
        for card in cards:
            value = card.value.strip() if isinstance(card.value, str) else card.value
            if card.keyword not in COMMENTARY and value not in (None, ""):
                self._values.setdefault(card.keyword.upper(), []).append(value)

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._values or (self._fallback is not None and keyword in self._fallback)

    @property
    def all(self) -> list[Card]:
        """The header's cards, followed by those of the fallback."""
        return self.cards + (self._fallback.all if self._fallback else [])

    def backed_by(self, fallback: "Keywords") -> "Keywords":
        """Return a copy that looks up absent keywords in `fallback`, which is usually the primary header."""
        backed = Keywords(self.owner, [], fallback)
        backed.cards, backed._values = self.cards, self._values
        return backed

    def get(self, keyword: str) -> Any:
        """Return the value, or None if it is absent. A keyword that is repeated with another value is an error."""
        if keyword not in self._values:
            return None if self._fallback is None else self._fallback.get(keyword)
        first, *others = self._values[keyword]
        for other in others:
            if other != first and str(other).upper() != str(first).upper():
                raise InputError(f"{self.owner} gives {keyword} twice, as {first!r} and as {other!r}.")
        return first

    def text(self, keyword: str) -> str:
        """Return the value as a string, which is empty if the keyword is absent."""
        value = self.get(keyword)
        return "" if value is None else str(value)

    def word(self, keyword: str) -> str:
        """Return the value as a string in upper case, which is empty if the keyword is absent."""
        return self.text(keyword).upper()

    def comment(self, keyword: str) -> str:
        return next((card.comment for card in self.cards if card.keyword == keyword), "")

    def number(self, keyword: str) -> int | float | None:
        """Return a finite number or None. A whole number is an `int`, even if written as a float or in quotes."""
        value = self.get(keyword)
        if value is None or (isinstance(value, int) and not isinstance(value, bool)):
            return value
        try:
            number = float(str(value))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{self.owner} has {keyword} = {value!r}, which should be a number.")
        return int(number) if number.is_integer() and abs(number) <= 2**63 else number

    def real(self, keyword: str, default: float) -> float:
        """Return a finite number, or `default` if the keyword is absent."""
        value = self.number(keyword)
        return default if value is None else value

    def integer(self, keyword: str) -> int | None:
        value = self.number(keyword)
        if isinstance(value, float):
            raise InputError(f"{self.owner} has {keyword} = {value!r}, which should be a whole number.")
        return value

    def count(self, keyword: str, default: int | None = None) -> int:
        """Return a non-negative integer that the file's structure depends on. Without a default, it is required."""
        value = self.integer(keyword)
        if value is None and default is not None:
            return default
        if value is None or value < 0:
            problem = f"no {keyword}" if value is None else f"{keyword} = {value}"
            raise InputError(f"{self.owner} has {problem}, so its header is damaged.")
        return value

    def flag(self, keyword: str) -> bool | None:
        """Return a boolean, or None if the keyword is absent."""
        word = self.word(keyword)
        if word not in ("", "T", "TRUE", "1", "F", "FALSE", "0"):
            raise InputError(f"{self.owner} has {keyword} = {self.get(keyword)!r}, which should be T or F.")
        return word in ("T", "TRUE", "1") if word else None
