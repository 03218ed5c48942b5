"""The views that `view` serves. A view is one plane of one column, in one set of colours, and is a HiPS of its own.

`view.json?QUERY` checks the parameters of a view and describes its controls. Its files are under `tiles/CODE/`, where
the code is the whole query in base 64, so the server need not remember any view. The files of the first view, which
the command line chose, are also at the root.
"""

import json
import re
import threading
from base64 import b64decode, urlsafe_b64encode
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from importlib.util import find_spec
from typing import NamedTuple, cast
from urllib.parse import parse_qs, urlencode

import numpy as np

from hpxtool.choices import Scale
from hpxtool.errors import HpxError, OptionError, check_choice, require_extra
from hpxtool.formats.hips.served_choices import ChosenPlane, MapChoices
from hpxtool.formats.hips.served_files import FolderSite, LiveTiles
from hpxtool.formats.hips.tile_encoding import PngTiles
from hpxtool.formats.option_syntax import parse_selection
from hpxtool.io.buffers import BufferPool
from hpxtool.io.cache import BlockCache
from hpxtool.plotting.colours import Colouring
from hpxtool.viewer.page import for_page
from hpxtool.viewer.server import Site

_VIEW_PATH = "view.json"
_TILES_PATH = re.compile(r"tiles/(?P<code>[^/]*)/(?P<name>.*)")
_PARAMETERS = ("column", "select", "at", "min", "max", "scale", "cmap")
_ONE_FOR_EACH_AXIS = ("select", "at")
_MAX_VALUE_LENGTH = 1000  # Python refuses to read a number of thousands of digits

_THREADS = 2
_CACHED_BYTES = 128 << 20
_MIN_PLANE_BYTES = 32 << 20  # the steps that made a plane may hold caches of their own
_CACHED_COLOURINGS = 16

_COLOUR_MAPS = (
    *("viridis", "magma", "inferno", "plasma", "cividis", "turbo", "gray", "gray_r", "YlOrRd", "Blues"),
    *("RdBu_r", "coolwarm", "BrBG", "Spectral_r", "twilight", "tab20"),
)


class _ChosenView(NamedTuple):
    plane: ChosenPlane | None
    """None is the plane that the command line chose."""
    colouring: Colouring


class ViewSite:
    """Serves every view of a map, and keeps only the last few in memory."""

    def __init__(
        self,
        open_choices: Callable[[], MapChoices],
        colouring: Colouring,
        title: str | None,
        folder: FolderSite | None,
        *,
        progress: bool,
    ) -> None:
        """`folder` has the first view ready, and the map is then not opened until another view is asked for."""
        self._open_choices, self._title, self._folder = open_choices, title, folder
        self._first = _ChosenView(None, colouring)
        self._planes: BlockCache[ChosenPlane | None, LiveTiles] = BlockCache(
            _CACHED_BYTES, size_of=lambda tiles: max(tiles.nbytes, _MIN_PLANE_BYTES)
        )
        self._colours: BlockCache[_ChosenView, PngTiles] = BlockCache(_CACHED_COLOURINGS, size_of=lambda _: 1)
        self._reading = threading.Lock()
        if folder is None:
            self._prepared(self._first, progress=progress)
        # The server has a thread for each connection, so a small pool does all the work, to bound memory.
        self._pool = ThreadPoolExecutor(_THREADS, initializer=BufferPool().serve_this_thread)

    def __call__(self, name: str) -> bytes | None:
        path, _, query = name.partition("?")
        if path != _VIEW_PATH:
            _refuse_any(query, path)
        if self._folder and path != _VIEW_PATH and not _TILES_PATH.fullmatch(path):
            return self._folder(path)
        return self._pool.submit(self._content, path, query).result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    @cached_property
    def _choices(self) -> MapChoices:
        return self._open_choices()

    def _content(self, path: str, query: str) -> bytes | None:
        code = ""
        try:
            if match := _TILES_PATH.fullmatch(path):
                code, path, query = match["code"], match["name"], _decoded(match["code"])
            view = self._parsed(query)
            if self._folder and view == self._first and not match:
                return self._description(view)
            tiles, colours = self._prepared(view)
        except HpxError as error:
            raise OptionError(for_page(f"{error}")) from error  # that text has the flags, even for a Python caller
        return self._description(view) if path == _VIEW_PATH else tiles.file(path, colours, code)

    def _parsed(self, query: str) -> _ChosenView:
        """Check a query. A missing parameter is as on the command line, and an empty one is automatic."""
        given = parse_qs(query, keep_blank_values=True)
        for name, values in given.items():
            if name not in _PARAMETERS:
                raise OptionError(f"There is no parameter {name!r}. A view has {', '.join(_PARAMETERS)}.")
            if len(values) > 1 and name not in _ONE_FOR_EACH_AXIS:
                raise OptionError(f"The parameter {name} takes one value, but was given {len(values)}.")
            if max(map(len, values)) > _MAX_VALUE_LENGTH:
                raise OptionError(f"The parameter {name} has more than {_MAX_VALUE_LENGTH:,} characters.")
        texts = _colour_parameters(self._first.colouring) | {name: values[0] for name, values in given.items()}
        cmap, scale = texts["cmap"] or None, cast(Scale, texts["scale"]) or None
        check_choice("The scale", scale, Scale)
        if cmap:
            require_extra("plot", f"{cmap} is a colour map", "matplotlib")
        colouring = Colouring(cmap, _limit("Min", texts["min"]), _limit("Max", texts["max"]), scale)
        if given.keys().isdisjoint(("column", *_ONE_FOR_EACH_AXIS)):
            return _ChosenView(None, colouring)
        plane = self._choices.find(texts.get("column"), parse_selection(given.get("select"), given.get("at")))
        return _ChosenView(None if plane == self._choices.first else plane, colouring)

    def _prepared(self, view: _ChosenView, *, progress: bool = False) -> tuple[LiveTiles, PngTiles]:
        def read() -> LiveTiles:
            with self._reading:  # a first pass uses every core, and much memory
                return LiveTiles(self._choices.read(view.plane or self._choices.first), self._title, progress=progress)

        def colour() -> PngTiles:
            colours = tiles.colours(view.colouring)
            stretch = colours.stretch
            if not np.isfinite(stretch.positions(np.array([stretch.low, stretch.high]))).all():
                raise OptionError("--min and --max are too close together, or too far apart, to span a colour bar.")
            return colours

        tiles = self._planes.get(view.plane, read)
        return tiles, self._colours.get(view, colour)

    def _description(self, view: _ChosenView) -> bytes:
        """Return the JSON from which the page makes its controls. Of an axis, it has only the present value."""
        colours, first_colours = _colour_parameters(view.colouring), _colour_parameters(self._first.colouring)
        parameters: list[tuple[str, str]] = []
        column, columns, axes = "", [], []
        if self._folder is None:  # a HiPS has one column and no axes
            choices = self._choices
            variable, place = view.plane or choices.first
            column = choices.keys[variable]
            columns = [
                {"key": key, "name": name, "lengths": [(axis.name, axis.length) for axis in choices.axes(at)]}
                for at, (key, name) in enumerate(zip(choices.keys, choices.names, strict=True))
            ]
            places = [(axis, at) for axis, at in zip(choices.axes(variable), place, strict=True) if axis.length > 1]
            axes = [
                {"name": axis.name, "length": axis.length, "index": at, "value": axis.value_text(at)}
                for axis, at in places
            ]
            parameters += [("column", column)] if len(columns) > 1 else []
            parameters += [("select", f"{axis.name}={at}") for axis, at in places]
        query = urlencode(parameters + [(name, text) for name, text in colours.items() if text or first_colours[name]])
        code = urlsafe_b64encode(query.encode()).decode().rstrip("=")
        described = {
            "query": query,
            "tiles": "" if view == self._first else f"tiles/{code}/",
            "column": column,
            "columns": columns,
            "axes": axes,
            "colours": colours,
            "cmaps": _COLOUR_MAPS if find_spec("matplotlib") else (),
        }
        return json.dumps(described).encode()


def picture_site(folder: FolderSite) -> Site:
    """Return the site of a HiPS that has no values, and so has only one view."""

    def content(name: str) -> bytes | None:
        path, _, query = name.partition("?")
        _refuse_any(query, "A HiPS without FITS tiles")
        return json.dumps({"query": "", "tiles": ""}).encode() if path == _VIEW_PATH else folder(path)

    return content


def _refuse_any(query: str, owner: str) -> None:
    if query:
        raise OptionError(f"{owner} takes no parameters, but was given {query}.")


def _decoded(code: str) -> str:
    try:
        return b64decode(code + "=" * (-len(code) % 4), b"-_", validate=True).decode()
    except ValueError:
        raise OptionError(f"{code} is not the code of a view.") from None


def _colour_parameters(colouring: Colouring) -> dict[str, str]:
    limits = {"min": colouring.vmin, "max": colouring.vmax}
    texts = {name: "" if limit is None else repr(float(limit)).removesuffix(".0") for name, limit in limits.items()}
    return texts | {"scale": colouring.scale or "", "cmap": str(colouring.cmap or "")}


def _limit(control: str, text: str) -> float | None:
    try:
        return float(text) if text.strip() else None
    except ValueError:
        raise OptionError(f"{control} is {text!r}, but must be a number, or empty for an automatic limit.") from None
