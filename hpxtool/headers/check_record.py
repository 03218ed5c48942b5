"""The header cards that record an image as it was written: its shape, its WCS and the values of a few pixels.

`formats.hpx_image.edit_detection` compares this record with the file, to notice edits that did not update the WCS.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count, takewhile
from math import isfinite, prod
from typing import NamedTuple

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.axis_cards import AxisWcs

# A check pixel in an HPXWn card: its flat index, "!" if it is distinctive or else "=", and its bits in hexadecimal.
_CHECK_PIXEL = re.compile(r"(\d{1,19})([=!])([0-9A-F]{8})")
_MAX_CHECK_PIXELS = 256
_CARD_TEXT_LENGTH = 68


class CheckPixel(NamedTuple):
    """A pixel whose value is recorded in the header, so that a reader can tell whether it has moved."""

    flat_index: int
    """The pixel's index in the flattened image."""
    bits: int
    """The bit pattern of its physical value as a float32."""
    is_distinctive: bool
    """Whether the value is so rare that it would not appear at another position by chance."""


@dataclass(frozen=True)
class CheckRecord:
    """An image as it was written."""

    naxes: tuple[int, ...]
    """The length of each axis, with NAXIS1 first."""
    crpix: tuple[float, float]
    """CRPIX1 and CRPIX2."""
    axes: list[AxisWcs] = field(default_factory=list)
    """The WCS of axes 3 and up."""
    check_pixels: list[CheckPixel] = field(default_factory=list)

    def cards(self) -> list[Card]:
        cards = [
            make_card("HPXSHAPE", " ".join(map(str, self.naxes)), "NAXISn as written"),
            make_card("HPXCRPIX", " ".join(map(str, self.crpix)), "CRPIXn as written"),
        ]
        for number, axis in enumerate(self.axes, 3):
            cards.append(make_card(f"HPXWT{number}", axis.ctype, "CTYPE as written"))
            cards.append(make_card(f"HPXWS{number}", f"{axis.crval} {axis.step} {axis.unit}", "CRVAL, CDELT, CUNIT"))
        words = [
            f"{pixel.flat_index}{'!' if pixel.is_distinctive else '='}{pixel.bits:08X}" for pixel in self.check_pixels
        ]
        words_per_card = (_CARD_TEXT_LENGTH + 1) // (max(map(len, words), default=0) + 1)
        for number, start in enumerate(range(0, len(words), words_per_card), 1):
            cards.append(make_card(f"HPXW{number}", " ".join(words[start : start + words_per_card])))
        return cards

    @classmethod
    def read(cls, keywords: Keywords) -> "CheckRecord | None":
        """Read the record. Return None if it is absent, as in format version 1, or damaged."""
        with suppress(ValueError):
            naxes = tuple(map(int, keywords.text("HPXSHAPE").split()))
            x, y = map(float, keywords.text("HPXCRPIX").split())
            axes = []
            for number in range(3, len(naxes) + 1):
                crval, step, *unit = keywords.text(f"HPXWS{number}").split()
                axes.append(AxisWcs(keywords.word(f"HPXWT{number}"), " ".join(unit), float(crval), float(step)))
            if len(naxes) < 2 or min(naxes) < 1 or prod(naxes) >= 2**62 or not isfinite(x + y):
                return None
            text = " ".join(takewhile(bool, (keywords.text(f"HPXW{number}") for number in count(1))))
            matches = _CHECK_PIXEL.findall(text)[:_MAX_CHECK_PIXELS]
            pixels = [CheckPixel(int(flat_index), int(bits, 16), mark == "!") for flat_index, mark, bits in matches]
            return cls(naxes, (x, y), axes, [pixel for pixel in pixels if pixel.flat_index < prod(naxes)])
        return None
