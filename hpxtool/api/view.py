"""`view`: serving a map or a HiPS to a browser."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Unpack

from hpxtool.api.conversion import check_matplotlib, choose_column, size_limit
from hpxtool.choices import PathLike, Scale
from hpxtool.errors import InputError, emit_notes
from hpxtool.formats import masked_input, registry
from hpxtool.formats.hips.description import first_plane
from hpxtool.formats.hips.properties import HIPS_FOLDER, Properties
from hpxtool.formats.hips.reader import has_only_pictures
from hpxtool.formats.hips.served_files import FolderSite, LiveSite
from hpxtool.formats.read_options import InputOptions, ReadOptions
from hpxtool.formats.registry import OpenInput
from hpxtool.io.folders import Folder
from hpxtool.io.input import read_errors
from hpxtool.model.planes import first_planes
from hpxtool.plotting.colours import Colouring
from hpxtool.viewer.server import Server, Site


@contextmanager
def viewing(
    source: PathLike,
    *,
    port: int = 0,
    aladin: PathLike | None = None,
    title: str | None = None,
    cmap: str | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    scale: Scale | None = None,
    column: str | int | None = None,
    **options: Unpack[InputOptions],
) -> Iterator[Server]:
    """Yield a server that is ready for `serve_forever`. The arguments are the options of `hpxtool view`."""
    if cmap is not None:
        check_matplotlib("--cmap names a colour map")
    colouring = Colouring(cmap, vmin, vmax, scale)
    choose_column(options, column)
    read_options, progress = ReadOptions.of(options), options.get("progress", False)
    with (
        Server(port, None if aladin is None else _script(Path(aladin))) as server,
        registry.open_input(source, max_size=size_limit(options), progress=progress) as opened,
    ):
        server.site = _site(opened, read_options, colouring, title, progress)
        with server:  # the server must close before the input does
            yield server


def _site(
    opened: OpenInput, read_options: ReadOptions, colouring: Colouring, title: str | None, progress: bool
) -> Site:
    if isinstance(opened.content, Folder) and HIPS_FOLDER.is_at(opened.content):
        properties = Properties.read(opened.content)
        if (read_options, colouring) == (ReadOptions.of({}), Colouring()):
            if has_only_pictures(properties):
                emit_notes([f"{opened.name} has no FITS tiles, so there are no values to show under the pointer."])
            # Another program's PNG tiles do not record what their colours mean, so they are recomputed from its FITS
            # tiles.
            if has_only_pictures(properties) or (properties.is_by_hpxtool and "png" in properties.formats):
                return FolderSite(opened.content, properties, title)
            colouring = _with_cuts(colouring, properties.numbers("hips_pixel_cut"))
        title, opened = title or properties.text("obs_title"), replace(opened, whole=False)
    sky = first_plane(masked_input.read_map(opened, read_options, first_planes))
    site = LiveSite(sky, colouring, title, progress=progress)
    emit_notes(sky.notes)
    return site


def _with_cuts(colouring: Colouring, cuts: list[float]) -> Colouring:
    is_usable = len(cuts) == 2 and all(map(isfinite, cuts)) and cuts[0] < cuts[1]
    return replace(colouring, vmin=cuts[0], vmax=cuts[1]) if is_usable else colouring


def _script(path: Path) -> bytes:
    with read_errors(str(path)):
        script = path.read_bytes()
    if b"aladin" not in script.lower() or b"\0" in script[:1000]:
        raise InputError(f"{path} is not Aladin Lite's script. It is dist/aladin.js in the npm package aladin-lite.")
    return script
