"""Finding the files of a Parquet catalogue in a folder, which may be a HATS catalogue or a collection of them."""

import io
import re
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import pyarrow
from pyarrow import dataset  # this imports pandas if it is installed, so a single file does without

from hpxtool.catalogues.declarations import library_errors
from hpxtool.catalogues.parquet_reader import ParquetCatalogue, ParquetPart
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.errors import InputError, counted, short_list, warn
from hpxtool.io.input import read_errors

_SUFFIXES = (".parquet", ".parq", ".pq", "")  # Hive and Athena give their files no suffix
_HIDDEN = (".", "_")
_HATS_PROPERTIES = ("hats.properties", "properties")
_PROPERTY = re.compile(r"^[ \t]*(\w+)[ \t]*[=:](.*)$", re.MULTILINE)


def open_folder(folder: Path, spec: PositionSpec) -> ParquetCatalogue:
    name = str(folder)
    with read_errors(name):
        # The other tables of a collection are margins and indices, which repeat the rows of its main catalogue.
        primary = _properties(folder, "collection.properties").get("hats_primary_table_url", "")
        if not (folder := folder / primary).is_dir():
            raise InputError(f"{name} is a HATS collection, but its main catalogue {primary} is not a folder here.")
        hats = _properties(folder, *_HATS_PROPERTIES)
        if (folder / "dataset").is_dir() and hats:
            folder /= "dataset"
        else:
            hats = _properties(folder.resolve().parent, *_HATS_PROPERTIES) if folder.resolve().name == "dataset" else {}
        paths = _parquet_files(folder)
    if hats:
        suffix = re.escape(hats.get("hats_npix_suffix", ".parquet").strip("/\\"))
        is_pixel = re.compile(rf"(.*/)?Npix=\d+{suffix}(/.*)?").fullmatch
        paths = [path for path in paths if is_pixel(path.as_posix())] or paths  # an index has no pixels
    elif others := [str(path) for path in paths if path.suffix.lower() not in _SUFFIXES]:
        warn(f"Left out {short_list(others)} in {name}. If that is data and no backup, give it the suffix .parquet.")
        paths = [path for path in paths if path.suffix.lower() in _SUFFIXES]
    if not paths:
        raise InputError(f"{name} is a folder without Parquet files, so it is not a catalogue.")

    # The values stay text, since pyarrow's own choice of a type would turn 007 into 7.
    keys = dict.fromkeys(unquote(step.split("=")[0]) for path in paths for step in path.parts[:-1] if "=" in step)
    partitioning = dataset.HivePartitioning(pyarrow.schema([(key, pyarrow.string()) for key in keys]))
    parts = []
    for path in paths:
        with library_errors(str(folder / path), "Parquet"):
            values = dataset.get_partition_keys(partitioning.parse(path.as_posix()))
        opener = partial(io.FileIO, folder / path)
        parts.append(ParquetPart(str(folder / path), opener, {key: values.get(key) or "" for key in keys}))

    position = tuple(hats[key] for key in ("hats_col_ra", "hats_col_dec") if hats.get(key))
    catalogue = ParquetCatalogue(name, parts, spec, position if len(position) == 2 else ())
    if (stated := hats.get("hats_nrows", "")).isdecimal() and int(stated) != catalogue.row_count:
        warn(f"{name} holds {counted(catalogue.row_count, 'row')}, but its properties say {int(stated):,}.")
    return catalogue


def _properties(folder: Path, *names: str) -> dict[str, str]:
    """Return the entries of the first of these files that exists, which is in the format of Java's properties."""
    path = next((folder / name for name in names if (folder / name).is_file()), None)
    text = path.read_text("utf-8-sig", "replace") if path else ""
    return {key: re.sub(r"\\(.)", r"\1", value.strip()) for key, value in _PROPERTY.findall(text)}


def _parquet_files(folder: Path) -> list[Path]:
    """Return the Parquet files in and below a folder, relative to it."""
    # pyarrow passes over a broken link in silence, though it may be a partition on a disk that is not mounted.
    for path in folder.rglob("*"):
        is_hidden = any(step.startswith(_HIDDEN) for step in path.relative_to(folder).parts)
        if not is_hidden and path.suffix.lower() in _SUFFIXES and not path.exists():
            raise InputError(f"{path} is a link to {path.readlink()}, which does not exist, so rows may be missing.")

    root = folder.resolve()
    with library_errors(str(folder), "a folder of Parquet files"):
        # Given a schema, pyarrow opens no file. The thumbnail of a HATS catalogue repeats some rows.
        ignored = [*_HIDDEN, "data_thumbnail.parquet"]
        listed = list(map(Path, dataset.dataset(root, pyarrow.schema([]), "parquet", ignore_prefixes=ignored).files))
    if inner := [
        path.parent for path in listed if path.name in _HATS_PROPERTIES and (path.parent / "dataset").is_dir()
    ]:
        names = short_list(dict.fromkeys(str(folder / path.relative_to(root)) for path in inner))
        raise InputError(f"{folder} is not a HATS catalogue itself, but holds {names}. Give the folder of one.")

    # A link such as `latest` may lead to files that are listed under their own folder too.
    by_place: dict[Path, Path] = {}
    for path in sorted(filter(_is_parquet, listed), key=lambda path: (path.parent.resolve() != path.parent, path)):
        by_place.setdefault(path.parent.resolve() / path.name, path.relative_to(root))
    return sorted(by_place.values())


def _is_parquet(path: Path) -> bool:
    """Return whether a file is meant to be Parquet, even if it is damaged."""
    if path.suffix and path.suffix.lower() in _SUFFIXES:
        return True
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"
