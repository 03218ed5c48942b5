"""The keywords that record the meaning of a column in each kind of FITS file."""

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.model.guessing import RECORD_PARTS, record_of
from hpxtool.model.skymap import Column, SkyMap

# Each has a keyword for the kind, the rule, the weight and the absent pixels. The first two take a column's number.
TABLE_KEYWORDS = ("HPXKD", "HPXRL", "HPXWN", "HPXAB")
GRID_KEYWORDS = ("HPXM", "HPXD", "HPXJ", "HPXO")
IMAGE_KEYWORDS = ("HPXKIND", "HPXRULE", "HPXWGHT", "HPXABSNT")

_COMMENTS = ("what its values mean", "how its pixels are merged", "the weight of its means", "its value if not listed")


def meaning_cards(column: Column, sky: SkyMap, stems: tuple[str, ...], number: int | str = "") -> list[Card]:
    record = record_of(column, sky.frame, sky.weight_names)
    described = zip(RECORD_PARTS, stems, _COMMENTS, strict=True)
    return [make_card(f"{stem}{number}", record[part], comment) for part, stem, comment in described if part in record]


def read_meaning(keywords: Keywords, stems: tuple[str, ...], number: int | str = "") -> dict[str, str]:
    """Return the `Field.record` that `meaning_cards` wrote."""
    texts = ((part, keywords.text(f"{stem}{number}")) for part, stem in zip(RECORD_PARTS, stems, strict=True))
    return {part: text for part, text in texts if text}
