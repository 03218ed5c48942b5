"""Read the HEALPix keywords of a map, from its own header or else from the primary header."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.read_options import OVERRIDE_ORDERING_ADVICE, ReadOptions
from hpxtool.geometry.facets import check_ordering
from hpxtool.headers.bands import Bands
from hpxtool.limits import MAX_LEVEL, MAX_NSIDE
from hpxtool.model.skymap import AuxiliaryTable

ORDERING_KEYWORDS = ("ORDERING", "NEST", "NESTED")

_ORDERINGS: dict[str, Ordering] = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}


@dataclass(frozen=True)
class MapHeader:
    """The HDU of a map, with everything else that is needed to interpret it."""

    hdu: Hdu
    primary: Hdu
    options: ReadOptions
    notes: list[str] = field(default_factory=list)
    """Notes for the user. The readers append to this list."""
    auxiliary_tables: list[AuxiliaryTable] = field(default_factory=list)
    extension: str = ""
    """The prefix of the column names, if the map is spread over several tables and this is not the first."""
    hdus: Sequence[Hdu] = ()
    """All HDUs of the file."""

    @property
    def file_name(self) -> str:
        """The name of the input, for messages."""
        return self.hdu.owner

    @cached_property
    def keywords(self) -> Keywords:
        """The map's keywords, with those of the primary header as a fallback."""
        return self.hdu.keywords.backed_by(self.primary.keywords)

    @cached_property
    def bands(self) -> Bands | None:
        """The table of energy bands, if the map has one."""
        return Bands.among(self.auxiliary_tables, self.keywords)

    @cached_property
    def unlisted_mask_value(self) -> bool | None:
        """The value of a boolean mask at the pixels that it does not list. healsparse stores this as BAD_DATA."""
        value = self.keywords.get("BAD_DATA")
        return value if isinstance(value, bool) else None

    @cached_property
    def bad_data(self) -> float | None:
        """The number that marks blank pixels, if BAD_DATA gives one."""
        # A FITS number cannot be NaN, so some programs write it as text. NaN is blank in any case.
        if self.keywords.word("BAD_DATA") == "NAN" or self.unlisted_mask_value is not None:
            return None
        return self.keywords.number("BAD_DATA")

    def declared_nside(self) -> int | None:
        """Return the nside from NSIDE, else from ORDER, else the largest in the bands table."""
        nside = self.keywords.integer("NSIDE")
        # The gamma-ray formats may give only the level, as ORDER.
        if nside is None and isinstance(level := self.keywords.get("ORDER"), int) and 0 <= level <= MAX_LEVEL:
            nside = 1 << level
        if nside is None and self.bands and (nsides := self.bands.column("NSIDE")) is not None and nsides.size:
            nside = int(np.nan_to_num(nsides).max())
        if nside is not None and not 1 <= nside <= MAX_NSIDE:
            raise InputError(f"{self.file_name} declares NSIDE {nside}, but nside must be from 1 to 2^29.")
        return nside

    def ordering(self, nside: int) -> Ordering:
        """Return the ordering that the user or the header gives, and check that it is possible at `nside`."""
        if ordering := self.options.ordering:
            with suppress(InputError):  # --ordering may be there to settle keywords that cannot be used
                self.options.check_ordering(self.file_name, _declared_ordering(self.keywords))
        else:
            in_map, in_primary = _declared_ordering(self.hdu.keywords), _declared_ordering(self.primary.keywords)
            ordering = in_map or in_primary or self.options.default_ordering
            if ordering is None:
                advice = self.options.ordering_advice
                raise InputError(
                    f"{self.file_name} has no ORDERING keyword, so its pixels could be ring or nested. Pass {advice}."
                )
            if not (in_map or in_primary):
                self.notes.append(f"The header gives no ordering. Assumed {ordering}, as you asked.")
            elif in_primary not in (None, ordering):
                self.notes.append(
                    f"Used {in_map} ordering, as the map's header says. The primary header says {in_primary}."
                )
        check_ordering(self.file_name, nside, ordering)
        return ordering


def _declared_ordering(keywords: Keywords) -> Ordering | None:
    """Return the ordering that ORDERING, NEST or NESTED gives in one header."""
    word, advice = keywords.word("ORDERING"), OVERRIDE_ORDERING_ADVICE
    if word and word not in _ORDERINGS:
        raise InputError(
            f"{keywords.owner} has ORDERING = {keywords.text('ORDERING')!r}, which is neither RING nor NESTED. "
            f"Pass {advice}."
        )
    orderings: set[Ordering] = {_ORDERINGS[word]} if word else set()
    for keyword in ("NEST", "NESTED"):
        if keyword in keywords:
            orderings.add("nested" if keywords.flag(keyword) else "ring")
    if len(orderings) > 1:
        raise InputError(f"{keywords.owner} has ORDERING and NEST keywords that disagree. Pass {advice}.")
    return next(iter(orderings), None)
