"""Find the HEALPix map in a FITS file, and read it with the reader for its form."""

from contextlib import suppress
from dataclasses import replace

from hpxtool.errors import InputError, short_list
from hpxtool.fits.cards import Card, with_card
from hpxtool.fits.hdus import FitsFile, Hdu, hdus_to_read, is_empty, means_all_hdus
from hpxtool.fits.tables import read_fields
from hpxtool.formats.healpix_table import explicit, gamma_ray, healsparse, implicit
from hpxtool.formats.healpix_table.axes import AXIS_KEYWORD
from hpxtool.formats.healpix_table.columns import MapContents
from hpxtool.formats.healpix_table.hdu_contents import (
    MapEvidence,
    classify_other_hdus,
    describe_non_map,
    is_described_stack,
    is_moc,
    list_hdus,
    map_evidence,
    missing_keywords_error,
)
from hpxtool.formats.healpix_table.header import MapHeader
from hpxtool.formats.read_options import ReadOptions
from hpxtool.headers.axis_records import is_axis_table
from hpxtool.headers.bands import with_band_planes
from hpxtool.headers.frames import described_frame, frame_words, named_frame, with_frame
from hpxtool.headers.user_keywords import map_cards
from hpxtool.model.blanks import UNSEEN
from hpxtool.model.polarisation import named_letter
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.steps.columns import Candidate


def read_fits_map(file: FitsFile, options: ReadOptions) -> SkyMap:
    """Read the first map in the file, or those that `--hdu` names."""
    primary = file.hdus[0]
    hdus = hdus_to_read(file, options.hdu)
    if healsparse.is_healsparse(primary) and hdus and hdus[0].number <= 1:
        if len(file.hdus) < 2:
            raise file.damage or InputError(
                f"{file.name} has the coverage map of a healsparse file, but no values. It may be cut short."
            )
        return _read_map_at(file, file.hdus[1], options, [])

    if isinstance(options.hdu, tuple) or means_all_hdus(file, options.hdu):
        return _read_cube(file, hdus, options)

    failures: dict[Hdu, InputError] = {}
    for hdu in _candidate_hdus(file, hdus, options):
        try:
            sky = _read_map_at(file, hdu, options, list(failures))
        except InputError as error:
            # Keywords in the primary header apply to every table, even to one that is not a map. So try the next.
            if map_evidence(hdu, primary) == MapEvidence.OWN_HEADER:
                raise
            failures[hdu] = error
        else:
            return sky.with_notes(*(f"Skipped HDU {failed.title}: {error}" for failed, error in failures.items()))
    raise next(iter(failures.values()))


def _candidate_hdus(file: FitsFile, hdus: list[Hdu], options: ReadOptions) -> list[Hdu]:
    """Return the HDUs that may be maps. If there are none, raise an error that says what the file seems to be."""
    primary = file.hdus[0]
    if not hdus or is_empty(hdus[0]):
        where = "" if options.hdu is None else f" in HDU {options.hdu}"
        raise file.damage or InputError(f"{file.name} holds no data{where}. Its HDUs are {list_hdus(file.hdus)}.")
    possible = [hdu for hdu in hdus if describe_non_map(hdu, primary) is None]
    if declared := [hdu for hdu in possible if map_evidence(hdu, primary) != MapEvidence.NONE]:
        return declared
    if possible and (options.ordering or options.default_ordering):
        return possible
    if file.damage and options.hdu is None:
        raise file.damage
    name = file.name if options.hdu is None else f"HDU {hdus[0].title} of {file.name}"
    if description := describe_non_map(hdus[0], primary):
        raise InputError(f"{name} is not a HEALPix map. It seems to be {description}.")
    raise missing_keywords_error(name, hdus[0], options.ordering_advice)


def _read_map_at(file: FitsFile, hdu: Hdu, options: ReadOptions, unreadable: list[Hdu]) -> SkyMap:
    """Read the map in `hdu`, together with its Q and U tables and its auxiliary tables."""
    others = classify_other_hdus(file, hdu, chosen_by_user=options.hdu is not None, unreadable=unreadable)
    header = MapHeader(hdu, file.hdus[0], options, auxiliary_tables=others.auxiliary_tables, hdus=file.hdus)
    sky = _read_polarised_map(header, others.polarisation) if others.polarisation else _read_hdu(header)
    is_part_of_file = options.columns or (options.hdu is not None and len(file.hdus) > 2)
    if is_part_of_file and _has_lost_polarisation(sky):
        sky = replace(sky, table_cards=with_card(sky.table_cards, "POLAR", False))
    is_damaged = file.damage and not file.warn_if_concatenated()
    return sky.with_notes(others.note, f"{file.damage} The map itself is complete." if is_damaged else "")


def _read_cube(file: FitsFile, hdus: list[Hdu], options: ReadOptions) -> SkyMap:
    """Read the maps of several HDUs as the planes of one axis."""
    from hpxtool.formats.healpix_table.hdu_stack import stack_maps

    if isinstance(options.hdu, tuple):
        hdus = [_candidate_hdus(file, [hdu], options)[0] for hdu in hdus]
    elif file.damage:
        raise file.damage
    else:
        bands_names = {hdu.keywords.word("BANDSHDU") for hdu in hdus} - {""}
        hdus = _candidate_hdus(file, [hdu for hdu in hdus if hdu.name.upper() not in bands_names], options)
    rest = replace(file, hdus=[hdu for hdu in file.hdus if hdu not in hdus[1:] or not hdu.number])
    others = classify_other_hdus(rest, hdus[0], chosen_by_user=True, unreadable=[])
    headers = (
        MapHeader(hdu, file.hdus[0], options, auxiliary_tables=others.auxiliary_tables, hdus=file.hdus) for hdu in hdus
    )
    note = others.note.replace(f"Read HDU {hdus[0].title}.", f"Read HDU {short_list(hdu.title for hdu in hdus)}.")
    return stack_maps(hdus, [with_band_planes(_read_hdu(header)) for header in headers]).with_notes(note)


def _read_polarised_map(header: MapHeader, polarisation: dict[str, Hdu]) -> SkyMap:
    """Read a map whose temperature, Q and U each have a table of their own."""
    # The user's columns can be selected only when those of all three tables are known.
    options = header.options
    header = replace(header, options=replace(header.options, columns=()))
    sky = _read_hdu(header)
    for name, table in polarisation.items():
        stokes = _read_hdu(replace(header, hdu=table, extension=name, notes=[]))
        if (stokes.nside, stokes.index is None) != (sky.nside, sky.index is None):
            raise InputError(
                f"The table {name} of {header.file_name} has different pixels from the first table. "
                "Choose one table with --hdu."
            )
        further_tables = sky.further_tables | {name: stokes.table_cards}
        sky = replace(sky, columns=sky.columns + stokes.columns, further_tables=further_tables)
    first_number = 1 if sky.index is None else 2
    candidates = [
        Candidate(at, each.variable, each.name, each.field) for at, each in enumerate(sky.columns, first_number)
    ]
    chosen = options.choose_columns(header.file_name, candidates)
    return replace(sky, columns=[replace(sky.columns[at], field=field) for at, field in chosen])


def _has_lost_polarisation(sky: SkyMap) -> bool:
    """Return whether the header says POLAR = T although neither Q nor U was read."""
    says_polarised = any(card.keyword == "POLAR" and card.value is True for card in sky.table_cards)
    signals = [each for each in sky.columns if each.field.name not in ("N_OBS", "SERROR") and not each.field.is_helper]
    return says_polarised and len(signals) < 3 and not any(map(named_letter, signals))


def _read_hdu(header: MapHeader) -> SkyMap:
    """Read one HDU as a map, with its frame and the header cards that are preserved."""
    contents = _read_contents(header)
    primary_cards = [] if header.hdu is header.primary else _preserved_cards(header.primary, contents)
    table_cards = _preserved_cards(header.hdu, contents)
    frame = _read_frame(header)
    primary_cards, table_cards = with_frame(frame, primary_cards, table_cards)
    if illegal := dict.fromkeys(header.primary.unreadable_cards + header.hdu.unreadable_cards):
        header.notes.append(f"Kept illegal header cards as comments: {', '.join(illegal)}.")
    return SkyMap(
        header.file_name,
        contents.form,
        contents.nside,
        contents.ordering,
        frame,
        contents.columns,
        contents.index,
        None if header.bad_data == UNSEEN else header.bad_data,
        primary_cards,
        table_cards,
        list(dict.fromkeys(header.notes)),
        auxiliary_tables=[table for table in header.auxiliary_tables if not is_axis_table(table.keywords)],
        lists_blanks=contents.index is not None,
        is_multi_order=contents.form == explicit.MULTI_ORDER_FORM or is_moc(header.hdu),
    )


def _read_contents(header: MapHeader) -> MapContents:
    """Recognise the form of the map, and call the reader for that form."""
    if healsparse.is_healsparse(header.primary) and header.hdu.number == 1:
        return healsparse.read_healsparse(header)
    if header.keywords.word("PIXTYPE") not in ("", "HEALPIX"):
        pixtype = header.keywords.text("PIXTYPE")
        raise InputError(f"{header.file_name} has PIXTYPE = {pixtype!r}, so it is not a HEALPix map.")
    if header.hdu.is_image:
        return implicit.read_stack(header) if is_described_stack(header.hdu) else implicit.read_implicit_image(header)
    if is_moc(header.hdu):
        from hpxtool.formats.healpix_table.moc import read_moc

        return read_moc(header.hdu, header.options)
    fields = read_fields(header.hdu)
    if uniq := explicit.find_uniq_field(header, fields):
        return explicit.read_multi_order_table(header, fields, uniq)
    if gamma_ray.needs_gamma_ray_reader(header):
        return gamma_ray.read_gamma_ray_table(header, fields)
    if index := explicit.find_index_field(header, fields):
        return explicit.read_partial_table(header, fields, index)
    return implicit.read_implicit_table(header, fields)


def _preserved_cards(hdu: Hdu, contents: MapContents) -> list[Card]:
    cards = map_cards(hdu.keywords.cards, is_image=hdu.is_image and not is_empty(hdu))
    return [
        card
        for card in cards
        if card.keyword not in contents.dropped_keywords and not AXIS_KEYWORD.fullmatch(card.keyword)
    ]


def _read_frame(header: MapHeader) -> SkyFrame:
    """Return the frame from `--frame`, else from the headers, else from the user's default."""
    in_map, in_primary, options = header.hdu.keywords, header.primary.keywords, header.options
    name = options.frame or named_frame(in_map, in_primary)
    if name is None and is_moc(header.hdu) and not frame_words(in_map):
        name = "equatorial"  # the standard allows no other
    if name is None:
        unknown_words = frame_words(in_map) or frame_words(in_primary)
        name = None if unknown_words else options.default_frame
        if name is None:
            cards = " and ".join(f"{keyword} = {word!r}" for keyword, word in unknown_words.items())
            problem = f"{cards} names no known frame" if unknown_words else "The header names no frame"
            header.notes.append(
                f"{problem}, so the map cannot be rotated, and an image of it gets the axes XLON and XLAT. "
                "Pass --frame to name the frame."
            )
    with suppress(InputError):  # --frame may be there to settle keywords that contradict each other
        options.check_frame(header.file_name, named_frame(in_map, in_primary), header.keywords)
    return described_frame(name, header.keywords)
