"""The keywords and column names that the reader and the writer of ordinary images share."""

from dataclasses import replace

from hpxtool.fits.cards import make_card
from hpxtool.model.skymap import AuxiliaryTable

METHOD_KEYWORD = "HPXMETH"
"""The method by which `reproject` computed an image. Its presence shows that the values are not exact."""
CHANNEL_KEYWORD = "HPXCHAN"
"""The name of the first plane's column, if the planes came from numbered columns, as in a gamma-ray map."""
POSITIONS_TABLE = "POSITIONS"
"""The table that holds the centre of each stamp."""
CUBE_COMMENT = (
    "Plane N is centred on row N of the table POSITIONS. For its WCS, put that position in CRVAL1 and CRVAL2."
)

# A bands table counts a map's pixels in these columns. Next to an image, gammapy would read NPIX as the image's shape.
_NAMES_BESIDE_IMAGE = {"NPIX": "HPX_NPIX", "NSIDE": "HPX_NSIDE"}


def beside_image(table: AuxiliaryTable) -> AuxiliaryTable:
    """Return an auxiliary table with the column names that it needs in a file of images."""
    return _rename_columns(table, _NAMES_BESIDE_IMAGE)


def beside_map(table: AuxiliaryTable) -> AuxiliaryTable:
    """Undo `beside_image`."""
    return _rename_columns(table, {new: old for old, new in _NAMES_BESIDE_IMAGE.items()})


def _rename_columns(table: AuxiliaryTable, names: dict[str, str]) -> AuxiliaryTable:
    cards = [
        make_card(card.keyword, names[card.value], card.comment)
        if card.keyword.startswith("TTYPE") and isinstance(card.value, str) and card.value in names
        else card
        for card in table.cards
    ]
    return replace(table, cards=cards)
