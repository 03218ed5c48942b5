"""`view`: serving a map or a HiPS to a browser."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Unpack, cast, get_args

from hpxtool.api.conversion import check_matplotlib, choose_column, size_limit
from hpxtool.choices import PathLike, Scale
from hpxtool.errors import InputError, OptionError, emit_notes
from hpxtool.formats import registry
from hpxtool.formats.hips.properties import HIPS_FOLDER, Properties
from hpxtool.formats.hips.reader import has_only_pictures
from hpxtool.formats.hips.served_choices import MapChoices
from hpxtool.formats.hips.served_files import FolderSite
from hpxtool.formats.hips.served_views import ViewSite, picture_site
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import OpenInput
from hpxtool.io.folders import Folder
from hpxtool.io.input import read_errors
from hpxtool.plotting.colours import Colouring
from hpxtool.shared_options import InputOptions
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
    folder = None
    if isinstance(opened.content, Folder) and HIPS_FOLDER.is_at(opened.content):
        properties = Properties.read(opened.content)
        if (read_options, colouring) == (ReadOptions.of({}), Colouring()):
            if has_only_pictures(properties):
                emit_notes([f"{opened.name} has no FITS tiles, so there are no values to show under the pointer."])
                return picture_site(FolderSite(opened.content, properties, title))
            # Another program's PNG tiles do not record what their colours mean, so they are recomputed from its FITS
            # tiles.
            if properties.is_by_hpxtool and "png" in properties.formats:
                folder = FolderSite(opened.content, properties, title)
            colouring = _stated_colouring(properties, properties.text("hpxtool_scale") if folder else "")
        title, opened = title or properties.text("obs_title"), replace(opened, whole=False)
    site = ViewSite(partial(MapChoices, opened, read_options), colouring, title, folder, progress=progress)
    opened.stack.callback(site.close)
    return site


def _stated_colouring(properties: Properties, scale: str) -> Colouring:
    """Return the limits of a HiPS with this scale, or automatic colours if it states no usable limits."""
    cuts = properties.numbers("hips_pixel_cut")
    if len(cuts) == 2:
        with suppress(OptionError):
            return Colouring(None, cuts[0], cuts[1], cast(Scale, scale) if scale in get_args(Scale) else None)
    return Colouring()


def _script(path: Path) -> bytes:
    with read_errors(str(path)):
        script = path.read_bytes()
    if b"aladin" not in script.lower() or b"\0" in script[:1000]:
        raise InputError(f"{path} is not Aladin Lite's script. It is dist/aladin.js in the npm package aladin-lite.")
    return script
