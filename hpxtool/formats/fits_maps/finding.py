"""Finding the map in a file, and handing it to the reader of its form."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import FitsFile, Hdu, hdus_to_read, is_empty
from hpxtool.fits.tables import read_fields
from hpxtool.formats.fits_maps import healsparse, implicit, multiorder, partial
from hpxtool.formats.fits_maps.contents import Contents
from hpxtool.formats.fits_maps.header import MapHeader
from hpxtool.formats.fits_maps.lookalikes import Evidence, evidence, other_kind, undeclared
from hpxtool.formats.request import Request
from hpxtool.headers.frames import described_frame, frame_words, named_frame, with_frame
from hpxtool.headers.travel import map_cards
from hpxtool.sources.blanks import UNSEEN
from hpxtool.sources.skymap import SkyFrame, SkyMap


def find_map(file: FitsFile, request: Request) -> SkyMap:
    header, contents = _find(file, request)
    if file.damage:
        header.notes.append(f"{file.damage} The map itself is whole.")
    return replace(_described(header, contents), is_multi_order=contents.form == multiorder.FORM)


def _find(file: FitsFile, request: Request) -> tuple[MapHeader, Contents]:
    primary = file.hdus[0]
    hdus = hdus_to_read(file, request.hdu)
    if healsparse.is_healsparse(primary) and hdus and hdus[0].number <= 1:
        if len(file.hdus) < 2:
            raise file.damage or InputError(f"{file.name} is a healsparse file cut short, or only its coverage map.")
        header = MapHeader(file.hdus[1], primary, request)
        return header, healsparse.read_file(header)

    candidates = _candidates(file, hdus, request)
    failures: list[tuple[Hdu, InputError]] = []
    for hdu in candidates:
        header = MapHeader(hdu, primary, request)
        try:
            contents = _read(file, header)
        except InputError as error:
            # Keywords in the primary header speak for every table, even one that is no map.
            if evidence(hdu, primary) == Evidence.DECLARED:
                raise
            failures.append((hdu, error))
            continue
        header.notes.extend(f"Passed over HDU {failed.title}: {error}" for failed, error in failures)
        others = [
            other.title
            for other in candidates
            if other.number > hdu.number
            and (evidence(other, primary) == Evidence.DECLARED or other.axes[-1] == hdu.axes[-1])
        ]
        if others:
            header.notes.append(f"Read HDU {hdu.title}. There are more maps in HDU {', '.join(others)}: see --hdu.")
        return header, contents
    raise failures[0][1]


def _candidates(file: FitsFile, hdus: list[Hdu], request: Request) -> list[Hdu]:
    """The HDUs that may be maps. Raises, saying what the file seems to be, if there is none."""
    primary = file.hdus[0]
    if not hdus or is_empty(hdus[0]):
        where = "" if request.hdu is None else f" in HDU {request.hdu}"
        listed = ", ".join(hdu.title for hdu in file.hdus)
        raise file.damage or InputError(f"{file.name} holds no data{where}. Its HDUs are {listed}.")
    possible = [hdu for hdu in hdus if other_kind(hdu, primary) is None]
    if claimed := [hdu for hdu in possible if evidence(hdu, primary) != Evidence.NONE]:
        return claimed
    if possible and (request.ordering or request.default_ordering):
        return possible
    if file.damage and request.hdu is None:
        raise file.damage
    subject = file.name if request.hdu is None else f"HDU {hdus[0].title} of {file.name}"
    if kind := other_kind(hdus[0], primary):
        raise InputError(f"{subject} seems to be {kind}, not a HEALPix map.")
    raise InputError(f"{subject} {undeclared(hdus[0])}")


def _read(file: FitsFile, header: MapHeader) -> Contents:
    if header.keywords.word("PIXTYPE") not in ("", "HEALPIX"):
        raise InputError(f"{file.name} has PIXTYPE = {header.keywords.text('PIXTYPE')!r}, so it is not a HEALPix map.")
    if header.hdu.is_image:
        return implicit.read_image(header)
    fields = read_fields(header.hdu)
    if uniq := multiorder.uniq_field(header, fields):
        return multiorder.read_table(header, fields, uniq)
    index = partial.index_field(header, fields)
    _check_bands(file, header)
    return partial.read_table(header, fields, index) if index else implicit.read_table(header, fields)


def _check_bands(file: FitsFile, header: MapHeader) -> None:
    """The gamma-ray formats can give each energy band an nside of its own, in a second table."""
    name = header.keywords.word("BANDSHDU")
    for hdu in (hdu for hdu in file.hdus if name and hdu.name.upper() == name and hdu.is_binary_table):
        for field in (field for field in read_fields(hdu) if field.name.upper() == "NSIDE" and field.is_numeric):
            hdu.check_readable()
            if len(sizes := np.unique(partial.read_indices(field))) > 1:
                raise InputError(
                    f"{file.name} has bands of different nside ({', '.join(map(str, sizes))}), "
                    "which cannot share a grid."
                )


def _described(header: MapHeader, contents: Contents) -> SkyMap:
    primary, table = (
        [
            card
            for card in map_cards(hdu.keywords.cards, is_image=hdu.is_image and not is_empty(hdu))
            if card.keyword not in contents.spent_keywords
        ]
        for hdu in (header.primary, header.hdu)
    )
    frame = _frame(header)
    primary, table = with_frame(frame, [] if header.hdu is header.primary else primary, table)
    if unreadable := dict.fromkeys(header.primary.unreadable_cards + header.hdu.unreadable_cards):
        header.notes.append(f"Kept illegal header cards as comments: {', '.join(unreadable)}.")
    return SkyMap(
        header.owner,
        contents.form,
        contents.nside,
        contents.ordering,
        frame,
        contents.columns,
        contents.index,
        None if header.bad_data == UNSEEN else header.bad_data,
        primary,
        table,
        header.notes,
        lists_blanks=contents.index is not None and contents.form != "healsparse map",
    )


def _frame(header: MapHeader) -> SkyFrame:
    own, primary, request = header.hdu.keywords, header.primary.keywords, header.request
    name = request.frame or named_frame(own, primary)
    if name is None:
        words = frame_words(own) or frame_words(primary)
        name = None if words else request.default_frame
        found = " and ".join(f"{keyword} = {word!r}" for keyword, word in words.items())
        if name is None:
            reason = f"{found} names no known frame" if words else "The header names no frame"
            header.notes.append(f"{reason}, so the axes are XLON and XLAT. Pass --frame to name one.")
    with suppress(InputError):
        request.check_frame(header.owner, named_frame(own, primary))
    return described_frame(name, header.keywords)
