"""What a header says of its values: their unit, their scaling and their null."""

from hpxtool.errors import InputError
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import code_of
from hpxtool.numerics.types import DType
from hpxtool.sources.blanks import stored_integer
from hpxtool.sources.skymap import Field, Scaling


def image_field(keywords: Keywords, dtype: DType, name: str) -> Field:
    """The column that would hold an image's values as they are."""
    null = None if dtype.kind == "f" else keywords.integer("BLANK" if "BLANK" in keywords else "ZBLANK")
    return Field(
        name if name.upper() not in ("", "PRIMARY", "COMPRESSED_IMAGE") else "VALUE",
        code_of(dtype),
        unit=keywords.text("BUNIT"),
        scaling=read_scaling(keywords, "BSCALE", "BZERO"),
        null=stored_integer(null, dtype, Scaling()),
    )


def read_scaling(keywords: Keywords, scale: str, zero: str) -> Scaling:
    if keywords.real(scale, 1) == 0:
        raise InputError(f"{keywords.owner} has {scale} = 0, which would make every value the same.")
    return Scaling(keywords.real(scale, 1), keywords.real(zero, 0))
