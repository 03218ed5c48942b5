"""numpy's .npy files, and arrays in memory. The last axes hold a map, twelve faces or six faces."""

from hpxtool.choices import Orientation
from hpxtool.errors import OptionError
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import InMemory, OpenInput, WriteTarget
from hpxtool.model.skymap import SkyMap
from hpxtool.steps.columns import with_absent_pixels


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    from hpxtool.formats.npy.memory import NamedArrays
    from hpxtool.formats.npy.reader import ArrayFile, read_array

    if isinstance(opened.content, InMemory):
        return read_array(opened.name, NamedArrays.of(opened.name, opened.content.value), options)
    return read_array(opened.name, ArrayFile.of(opened.file), options)


def write_map(sky: SkyMap, target: WriteTarget, *, partial: bool) -> int:
    from hpxtool.formats.npy.writer import write_array

    if partial and not sky.is_partial:
        raise OptionError(
            "--partial needs a list of pixel numbers, which a .npy file cannot hold. Write .fits, .nc or .zarr."
        )
    note = f"The array has every pixel of the sky in {sky.ordering} ordering. A .npy file cannot record the ordering."
    return write_array(with_absent_pixels(sky), target, sky.ordering, [note])


def write_faces(sky: SkyMap, target: WriteTarget, orientation: Orientation) -> int:
    from hpxtool.formats.npy.writer import write_array

    return write_array(sky, target, orientation, [])
