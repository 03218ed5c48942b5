"""The HEALPix keywords of a map, which stand in its own header or in the primary one."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpxtool.choices import MAX_NSIDE, Ordering
from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.facets import check_ordering
from hpxtool.headers.bands import Bands
from hpxtool.model.skymap import AuxiliaryTable

ORDERING_KEYWORDS = ("ORDERING", "NEST", "NESTED")

_ORDERINGS: dict[str, Ordering] = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}


@dataclass(frozen=True)
class MapHeader:
    hdu: Hdu
    primary: Hdu
    request: ReadOptions
    notes: list[str] = field(default_factory=list)
    companions: list[AuxiliaryTable] = field(default_factory=list)
    extension: str = ""
    """The name that its columns go by, if it is not the map's first table."""

    @property
    def owner(self) -> str:
        return self.hdu.owner

    @cached_property
    def keywords(self) -> Keywords:
        return self.hdu.keywords.backed_by(self.primary.keywords)

    @cached_property
    def bands(self) -> Bands | None:
        return Bands.among(self.companions, self.keywords)

    @cached_property
    def absent(self) -> bool | None:
        """What a mask is where it lists no pixel. healsparse gives that as BAD_DATA."""
        return value if isinstance(value := self.keywords.get("BAD_DATA"), bool) else None

    @cached_property
    def bad_data(self) -> float | None:
        # A NaN cannot be a FITS number, so some writers give it as text. It is a blank in any case.
        return (
            None
            if self.keywords.word("BAD_DATA") == "NAN" or self.absent is not None
            else self.keywords.number("BAD_DATA")
        )

    def declared_nside(self) -> int | None:
        nside = self.keywords.integer("NSIDE")
        # The gamma-ray formats may give only the level, as ORDER.
        if nside is None and isinstance(level := self.keywords.get("ORDER"), int) and 0 <= level < 30:
            nside = 1 << level
        if nside is None and self.bands and (nsides := self.bands.column("NSIDE")) is not None and nsides.size:
            nside = int(np.nan_to_num(nsides).max())
        if nside is not None and not 1 <= nside <= MAX_NSIDE:
            raise InputError(f"{self.owner} declares NSIDE {nside}, but nside must be from 1 to 2^29.")
        return nside

    def ordering(self, nside: int) -> Ordering:
        ordering = self._ordering()
        check_ordering(self.owner, nside, ordering)
        return ordering

    def _ordering(self) -> Ordering:
        if self.request.ordering:
            return self.request.ordering
        own, primary = (_stated_ordering(hdu.keywords, self.request) for hdu in (self.hdu, self.primary))
        if own and primary and own != primary:
            self.notes.append(f"The primary header says {primary} ordering, but the map's own says {own} and decides.")
        if ordering := own or primary:
            return ordering
        if self.request.default_ordering:
            self.notes.append(f"The header gives no ordering, so it is {self.request.default_ordering}, as you said.")
            return self.request.default_ordering
        advice = self.request.ordering_advice(is_silent=True)
        raise InputError(f"{self.owner} has no ORDERING keyword, so its pixels could be ring or nested. Pass {advice}.")


def _stated_ordering(keywords: Keywords, request: ReadOptions) -> Ordering | None:
    word, advice = keywords.word("ORDERING"), request.ordering_advice(is_silent=False)
    if word and word not in _ORDERINGS:
        raise InputError(
            f"{keywords.owner} has ORDERING = {keywords.text('ORDERING')!r}, which is neither RING nor NESTED. "
            f"Pass {advice}."
        )
    stated: set[Ordering] = {_ORDERINGS[word]} if word else set()
    stated |= {"nested" if keywords.flag(flag) else "ring" for flag in ("NEST", "NESTED") if flag in keywords}
    if len(stated) > 1:
        raise InputError(f"{keywords.owner} has ORDERING and NEST keywords that disagree. Pass {advice}.")
    return next(iter(stated), None)
