"""A map as a dataset that is not written, but computed as it is read."""

from dataclasses import replace
from functools import partial

import numpy as np

from hpxtool.formats.arrays.arrangement import Arrangement
from hpxtool.formats.arrays.array_map import unchanged_arrays
from hpxtool.formats.arrays.batching import read_at
from hpxtool.formats.arrays.output_blocks import SMALL_SKY, cell_arrangement
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable, full_spans
from hpxtool.formats.cf.cell_coordinates import CENTRE_ATTRIBUTES, count_up
from hpxtool.formats.cf.frame_and_header import convention_attributes, frame_attributes
from hpxtool.formats.cf.grid_detection import is_mapping
from hpxtool.formats.cf.healpix_writer import cf_dataset
from hpxtool.formats.cf.names import renamed
from hpxtool.geometry.ranges import range_to_array
from hpxtool.io.output import MemoryOutput
from hpxtool.model.planes import every_plane, first_planes, has_many_planes
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.sky.healpix_grid import centres_in_degrees
from hpxtool.steps.columns import with_absent_pixels
from hpxtool.types import Array


def ready_for_arrays(sky: SkyMap) -> SkyMap:
    """Return the map with its planes loaded, unless they can be copied as arrays or must be computed in batches."""
    return first_planes(sky) if has_many_planes(sky) or unchanged_arrays(sky) else every_plane(sky)


def arrangement_of(sky: SkyMap) -> Arrangement:
    """Return the cells of the map's dataset. To list those of a partial map, its values may be read."""
    return cell_arrangement(sky, MemoryOutput(), partial=sky.is_partial)


def map_as_dataset(sky: SkyMap, arrangement: Arrangement) -> tuple[Dataset, list[str]]:
    """Return what a netCDF output of the map would hold, and notes on what was renamed or left out."""
    return cf_dataset(sky if sky.is_partial else with_absent_pixels(sky), arrangement, None, contiguous=False)


def loaded(dataset: Dataset) -> Dataset:
    """Return the dataset with its values in memory, so that it can be pickled. The centres of its cells are dropped."""
    variables = {
        name: each
        if each.reader is count_up
        else Variable.from_array(name, each.dims, read_at(each, full_spans(each.shape)), each.attributes)
        for name, each in dataset.variables.items()
        if each.attributes != CENTRE_ATTRIBUTES.get(name)
    }
    return replace(dataset, variables=variables)


def for_xarray(sky: SkyMap, arrangement: Arrangement | None) -> tuple[Dataset, list[str]]:
    """Return `map_as_dataset` with the dimension `cell`, the centres of the cells, and the frame in `crs`.

    Arithmetic in xarray may drop the attributes of a variable, but it keeps those of a coordinate.
    """
    sky = ready_for_arrays(sky)
    arrangement, frame = arrangement or arrangement_of(sky), sky.frame
    dataset, notes = map_as_dataset(sky, arrangement)
    mapping = next(filter(is_mapping, dataset.variables.values()))
    index = next(each for each in dataset.variables.values() if each.get_text("standard_name") == "healpix_index")
    mapping = replace(
        mapping, attributes={**mapping.attributes, **frame_attributes(frame), **convention_attributes(sky)}
    )
    variables = {**dataset.variables, mapping.name: mapping}
    chunks = (min(arrangement.cell_count, SMALL_SKY),)
    taken = {name for each in variables.values() for name in (each.name, *each.dims)}
    centres = {
        name: Variable(
            name, index.dims, index.shape, np.dtype(float), partial(_centres, arrangement, frame, at), chunks, own
        )
        for at, (name, own) in enumerate(CENTRE_ATTRIBUTES.items())
        if name not in taken
    }
    coordinates = " ".join([dataset.attributes["coordinates"], *centres])
    dataset = replace(
        dataset, variables=variables | centres, attributes={**dataset.attributes, "coordinates": coordinates}
    )
    return renamed(dataset, {index.name: "cell", index.dims[0]: "cell", mapping.name: "crs"}), notes


def _centres(arrangement: Arrangement, frame: SkyFrame, coordinate: int, spans: Spans) -> Array:
    (span,), listed = spans, arrangement.indices
    indices = range_to_array(span) if listed is None else listed[span.start : span.stop]
    return centres_in_degrees(arrangement.nside, arrangement.ordering, frame, indices)[coordinate]
