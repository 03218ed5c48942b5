"""What an image looked like when it was written, so that a later edit which the header missed can be noticed."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count, takewhile
from math import isfinite, prod
from typing import NamedTuple

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.axis_cards import AxisWcs

_WITNESS = re.compile(r"(\d{1,19})([=!])([0-9A-F]{8})")
_TEXT_ROOM = 68
_MOST_WITNESSES = 256


class CheckPixel(NamedTuple):
    """A pixel whose value shows where the pixels have gone."""

    place: int
    """In the image as one long array."""
    bits: int
    """Those of its true value as a float32."""
    is_telling: bool
    """Whether the value is so rare that it would not stand elsewhere by chance."""


@dataclass(frozen=True)
class CheckRecord:
    shape: tuple[int, ...]
    """NAXIS1 first."""
    reference: tuple[float, float]
    """CRPIX1 and CRPIX2."""
    axes: list[AxisWcs] = field(default_factory=list)
    """Axes 3 and up."""
    witnesses: list[CheckPixel] = field(default_factory=list)

    def cards(self) -> list[Card]:
        cards = [
            make_card("HPXSHAPE", " ".join(map(str, self.shape)), "NAXISn as written"),
            make_card("HPXCRPIX", " ".join(map(str, self.reference)), "CRPIXn as written"),
        ]
        for number, axis in enumerate(self.axes, 3):
            cards.append(make_card(f"HPXWT{number}", axis.ctype, "CTYPE as written"))
            cards.append(make_card(f"HPXWS{number}", f"{axis.value} {axis.step} {axis.unit}", "CRVAL, CDELT, CUNIT"))
        words = [f"{each.place}{'=!'[each.is_telling]}{each.bits:08X}" for each in self.witnesses]
        per_card = (_TEXT_ROOM + 1) // (max(map(len, words), default=0) + 1)
        for number, start in enumerate(range(0, len(words), per_card), 1):
            cards.append(make_card(f"HPXW{number}", " ".join(words[start : start + per_card])))
        return cards

    @classmethod
    def read(cls, keywords: Keywords) -> "CheckRecord | None":
        """Nothing if the cards are absent or damaged: the image is then checked as any other."""
        with suppress(ValueError):
            shape = tuple(map(int, keywords.text("HPXSHAPE").split()))
            x, y = map(float, keywords.text("HPXCRPIX").split())
            axes = [_axis(keywords, number) for number in range(3, len(shape) + 1)]
            if len(shape) > 1 and min(shape) > 0 and prod(shape) < 2**62 and isfinite(x + y):
                return cls(shape, (x, y), axes, [each for each in _witnesses(keywords) if each.place < prod(shape)])
        return None


def _axis(keywords: Keywords, number: int) -> AxisWcs:
    value, step, *unit = keywords.text(f"HPXWS{number}").split()
    return AxisWcs(keywords.word(f"HPXWT{number}"), " ".join(unit), float(value), float(step))


def _witnesses(keywords: Keywords) -> list[CheckPixel]:
    text = " ".join(takewhile(bool, (keywords.text(f"HPXW{number}") for number in count(1))))
    found = _WITNESS.findall(text)[:_MOST_WITNESSES]
    return [CheckPixel(int(place), int(bits, 16), mark == "!") for place, mark, bits in found]
