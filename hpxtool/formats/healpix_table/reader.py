"""Finding the map in a file, and handing it to the reader of its form."""

from contextlib import suppress
from dataclasses import replace

from hpxtool.errors import InputError
from hpxtool.fits.cards import with_card
from hpxtool.fits.hdus import FitsFile, Hdu, hdus_to_read, is_empty
from hpxtool.fits.tables import read_fields
from hpxtool.formats.healpix_table import explicit, gamma_ray, healsparse, implicit
from hpxtool.formats.healpix_table.axes import AXIS_RECORD
from hpxtool.formats.healpix_table.columns import MapContents
from hpxtool.formats.healpix_table.hdu_kinds import (
    MapEvidence,
    classify_other_hdus,
    map_evidence,
    other_kind,
    undeclared,
)
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.formats.read_options import ReadOptions, choose_columns
from hpxtool.headers.axis_records import is_axis_table
from hpxtool.headers.frames import described_frame, frame_words, named_frame, with_frame
from hpxtool.headers.user_keywords import map_cards
from hpxtool.model.blanks import UNSEEN
from hpxtool.model.meaning import kind_of
from hpxtool.model.skymap import SkyFrame, SkyMap


def find_map(file: FitsFile, request: ReadOptions) -> SkyMap:
    primary = file.hdus[0]
    hdus = hdus_to_read(file, request.hdu)
    if healsparse.is_healsparse(primary) and hdus and hdus[0].number <= 1:
        if len(file.hdus) < 2:
            raise file.damage or InputError(f"{file.name} is a healsparse file cut short, or only its coverage map.")
        return _map_in(file, file.hdus[1], request, [])

    failures: dict[Hdu, InputError] = {}
    for hdu in _candidates(file, hdus, request):
        try:
            sky = _map_in(file, hdu, request, list(failures))
        except InputError as error:
            # Keywords in the primary header speak for every table, even one that is no map.
            if map_evidence(hdu, primary) == MapEvidence.DECLARED:
                raise
            failures[hdu] = error
        else:
            return sky.noting(*(f"Passed over HDU {failed.title}: {error}" for failed, error in failures.items()))
    raise next(iter(failures.values()))


def _map_in(file: FitsFile, hdu: Hdu, request: ReadOptions, passed_over: list[Hdu]) -> SkyMap:
    neighbours = classify_other_hdus(file, hdu, is_chosen=request.hdu is not None, passed_over=passed_over)
    # Columns are chosen once those of all three tables are known.
    own_request = replace(request, choices=()) if neighbours.polarisation else request
    header = MapHeader(hdu, file.hdus[0], own_request, companions=neighbours.companions)
    sky = _described(header, _read(file, header))
    for name, table in neighbours.polarisation.items():
        further = replace(header, hdu=table, extension=name, notes=[])
        other = _described(further, _read(file, further))
        if (other.nside, other.index is None) != (sky.nside, sky.index is None):
            raise InputError(f"{file.name} has its {name} on other pixels than its first table. Choose with --hdu.")
        tables = sky.further_tables | {name: other.table_cards}
        sky = replace(sky, columns=sky.columns + other.columns, further_tables=tables)
    if neighbours.polarisation:
        first = 1 + (sky.index is not None)
        labels = [(number, column.variable, column.name) for number, column in enumerate(sky.columns, first)]
        sky = replace(sky, columns=[sky.columns[at] for at in choose_columns(file.name, labels, request.choices)])
    if (request.choices or (request.hdu is not None and len(file.hdus) > 2)) and _has_lost_polarisation(sky):
        sky = replace(sky, table_cards=with_card(sky.table_cards, "POLAR", False))
    return sky.noting(neighbours.note, f"{file.damage} The map itself is whole." if file.damage else "")


def _has_lost_polarisation(sky: SkyMap) -> bool:
    is_marked = any(card.keyword == "POLAR" and card.value is True for card in sky.table_cards)
    signals = [column for column in sky.columns if column.field.name not in ("N_OBS", "SERROR")]
    return is_marked and len(signals) < 3 and not any(kind_of(column) in ("Q", "U") for column in signals)


def _candidates(file: FitsFile, hdus: list[Hdu], request: ReadOptions) -> list[Hdu]:
    """The HDUs that may be maps. Raises, saying what the file seems to be, if there is none."""
    primary = file.hdus[0]
    if not hdus or is_empty(hdus[0]):
        where = "" if request.hdu is None else f" in HDU {request.hdu}"
        listed = ", ".join(hdu.title for hdu in file.hdus)
        raise file.damage or InputError(f"{file.name} holds no data{where}. Its HDUs are {listed}.")
    possible = [hdu for hdu in hdus if other_kind(hdu, primary) is None]
    if claimed := [hdu for hdu in possible if map_evidence(hdu, primary) != MapEvidence.NONE]:
        return claimed
    if possible and (request.ordering or request.default_ordering):
        return possible
    if file.damage and request.hdu is None:
        raise file.damage
    subject = file.name if request.hdu is None else f"HDU {hdus[0].title} of {file.name}"
    if kind := other_kind(hdus[0], primary):
        raise InputError(f"{subject} seems to be {kind}, not a HEALPix map.")
    raise InputError(f"{subject} {undeclared(hdus[0], request.ordering_advice(is_silent=True))}")


def _read(file: FitsFile, header: MapHeader) -> MapContents:
    if healsparse.is_healsparse(header.primary) and header.hdu.number == 1:
        return healsparse.read_healsparse(header)
    if header.keywords.word("PIXTYPE") not in ("", "HEALPIX"):
        raise InputError(f"{file.name} has PIXTYPE = {header.keywords.text('PIXTYPE')!r}, so it is not a HEALPix map.")
    if header.hdu.is_image:
        return implicit.read_implicit_image(header)
    fields = read_fields(header.hdu)
    if uniq := explicit.uniq_field(header, fields):
        return explicit.read_multi_order_table(header, fields, uniq)
    if gamma_ray.is_special(header):
        return gamma_ray.read_gamma_ray_table(header, fields)
    index = explicit.index_field(header, fields)
    return explicit.read_partial_table(header, fields, index) if index else implicit.read_implicit_table(header, fields)


def _described(header: MapHeader, contents: MapContents) -> SkyMap:
    primary, table = (
        [
            card
            for card in map_cards(hdu.keywords.cards, is_image=hdu.is_image and not is_empty(hdu))
            if card.keyword not in contents.spent_keywords and not AXIS_RECORD.fullmatch(card.keyword)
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
        list(dict.fromkeys(header.notes)),
        companions=[each for each in header.companions if not is_axis_table(each.keywords)],
        lists_blanks=contents.index is not None,
        is_multi_order=contents.form == explicit.FORM,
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
            header.notes.append(f"{reason}, so it is unknown (XLON and XLAT in an image). Pass --frame to name one.")
    with suppress(InputError):
        request.check_frame(header.owner, named_frame(own, primary))
    return described_frame(name, header.keywords)
