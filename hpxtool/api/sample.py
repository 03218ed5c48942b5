"""A map's values at the positions of a catalogue."""

import os
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, size_limit
from hpxtool.api.positions import CatalogueOptions, position_spec
from hpxtool.catalogues.catalogue import Catalogue, RowProcessor
from hpxtool.catalogues.files import check_output, open_catalogue, write_catalogue
from hpxtool.catalogues.sampler import Sampler
from hpxtool.choices import STANDARD_STREAM, FrameName, Interpolation, PathLike, check_choice
from hpxtool.errors import OptionError, emit_notes
from hpxtool.formats import registry
from hpxtool.formats.read_options import ReadOptions
from hpxtool.io.output import Output
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.sky.frames import frame_named, frame_title


class SampleOptions(CatalogueOptions, ConversionOptions, total=False):
    pass


@check_arguments
def sample(
    source: PathLike,
    catalogue: PathLike,
    target: PathLike,
    *,
    method: Interpolation = "nearest",
    to_frame: FrameName | None = None,
    **options: Unpack[SampleOptions],
) -> int:
    """Add the values of the map in `source` to each row of `catalogue`, and return the number of rows.

    The options are those of `hpxtool sample`. A path of `-` is stdin or stdout.
    """
    check_choice("--method", method, Interpolation)
    check_choice("--to-frame", to_frame, FrameName)
    if os.fspath(source) == os.fspath(catalogue) == STANDARD_STREAM:
        raise OptionError("MAP and CATALOGUE cannot both come from stdin. Name a file for one.")
    request, wanted, progress = ReadOptions.of(options), position_spec(options), options.get("progress", False)
    output = Output(target, options.get("overwrite", False), size_limit(options))
    check_output(output, source, catalogue)
    with registry.open_input(source, max_size=output.max_size, progress=progress, whole=False) as entry:
        sky = registry.read_map(entry, request)
        with open_catalogue(catalogue, wanted, output.max_size) as table:
            frame = _frame_of(table, sky, options.get("catalogue_frame"))
            sampler = Sampler(sky, frame, method, to_frame)
            emit_notes([*sky.notes, *table.notes, *sampler.notes])
            table.notes.clear()
            answers = RowProcessor(table, sampler.values)
            write_catalogue(table, sampler.additions, answers.results(sampler.batch_size), output, progress=progress)
    emit_notes([*answers.notes(), *sampler.closing_notes(answers.count)])
    return answers.count


def _frame_of(table: Catalogue, sky: SkyMap, named: FrameName | None) -> SkyFrame:
    choice = table.choice
    if named in ("icrs", "fk5", "fk4"):
        return frame_named(named, sky.frame)
    if choice.frame is None:
        if sky.frame.name not in (None, "earth"):
            table.notes.append(
                f"{table.name} does not name its frame, so the map's was assumed: {frame_title(sky.frame)}. "
                "For another, pass --catalogue-frame."
            )
        return sky.frame
    # To a catalogue that does not say which, ICRS and FK5 J2000 are one frame.
    if choice.frame == sky.frame.name and not choice.system and frame_title(sky.frame) == "FK5 2000":
        return sky.frame
    return SkyFrame(choice.frame, choice.system, choice.equinox)
