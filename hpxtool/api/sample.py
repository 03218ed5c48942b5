"""A map's values at the positions of a catalogue."""

import os
from typing import Unpack

from hpxtool.api.checks import checked
from hpxtool.api.filters import CatalogueOptions, wanted_by
from hpxtool.api.jobs import ConversionOptions, size_limit
from hpxtool.api.sampler import Sampler
from hpxtool.errors import OptionError, announce
from hpxtool.formats import door
from hpxtool.formats.catalogues import check_output, open_catalogue, write_catalogue
from hpxtool.formats.request import Request
from hpxtool.reprojection.names import FrameName, Interpolation
from hpxtool.reprojection.rotation import frame_named, frame_title
from hpxtool.sources.skymap import SkyFrame, SkyMap
from hpxtool.streams.output import Output
from hpxtool.text.catalogue import Answers, Catalogue
from hpxtool.vocabulary import STANDARD_STREAM, PathLike, check_choice


class SampleOptions(CatalogueOptions, ConversionOptions, total=False):
    pass


@checked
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
    request, wanted, progress = Request.of(options), wanted_by(options), options.get("progress", False)
    output = Output(target, options.get("overwrite", False), size_limit(options))
    check_output(output, source, catalogue)
    with door.open_entry(source, max_size=output.max_size, progress=progress, whole=False) as entry:
        sky = door.read_map(entry, request)
        with open_catalogue(catalogue, wanted, output.max_size) as table:
            frame = _frame_of(table, sky, options.get("catalogue_frame"))
            sampler = Sampler(sky, frame, method, to_frame)
            announce([*sky.notes, *table.notes, *sampler.notes])
            table.notes.clear()
            answers = Answers(table, sampler.values)
            write_catalogue(table, sampler.additions, answers.results(sampler.batch_size), output, progress=progress)
    announce([*answers.notes(), *sampler.closing_notes(answers.count)])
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
