"""Check that the suffix of an output's name matches the format that will be written."""

from collections.abc import Sequence

from hpxtool.errors import OptionError
from hpxtool.io.output import Output

# The suffixes of each format, with the usual suffix first. An output with an unlisted suffix may have any format.
_SUFFIXES_BY_FORMAT = {
    "FITS": (".fits", ".fit", ".fts"),
    "a numpy array": (".npy",),
    "netCDF": (".nc",),
    "a Zarr store": (".zarr",),
    "text": (".csv", ".tsv", ".txt"),
    "ECSV": (".ecsv",),
    "a VOTable": (".vot", ".votable", ".xml"),
    "Parquet": (".parquet",),
    "PNG": (".png",),
    "PDF": (".pdf",),
    "SVG": (".svg",),
    "this image format": (".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".webp", ".eps", ".ps", ".bmp", ".svgz"),
    "a numpy archive": (".npz",),
    "a healsparse file": (".hsp", ".hs"),
    "HDF5 or netCDF": (".h5", ".hdf5", ".hdf", ".nc4", ".cdf"),
    "this compression format": (".bz2", ".xz", ".zst", ".zip", ".tar", ".tgz", ".lz4", ".7z"),
    "a doubly compressed file": (".gz", ".fz"),
    "this format": (".json", ".html", ".xlsx", ".asdf", ".grib", ".pt", ".pkl"),
}


def names_a_format(name: str) -> bool:
    """Return whether `name` ends in the suffix of a known format."""
    return any(name.lower().endswith(suffixes) for suffixes in _SUFFIXES_BY_FORMAT.values())


def stem_of(name: str) -> str:
    """Return `name` without its format and compression suffixes. Other dots stay, as in `map.v1.2`."""
    uncompressed = name[:-3] if name.lower().endswith((".gz", ".fz")) else name
    stem = uncompressed.rpartition(".")[0] if names_a_format(uncompressed) else uncompressed
    return stem or uncompressed or name


def check_suffix(output: Output, written: Sequence[str]) -> None:
    """Raise an error if the output's suffix is that of another format. `written` has each format's usual suffix."""
    for format_name, suffixes in _SUFFIXES_BY_FORMAT.items():
        if output.suffix in suffixes and output.suffix not in written and suffixes[0] not in written:
            choices = f"{', '.join(written[:-1])} or {written[-1]}" if len(written) > 1 else written[0]
            raise OptionError(f"Cannot write {format_name} ({output.name}): this command writes {choices}.")
    if output.is_compressed and output.suffix == ".zarr":
        raise OptionError(
            f"Cannot compress {output.name}: a Zarr store is a folder that compresses its own files. "
            "End the name in .zarr."
        )
    is_fits = output.suffix in _SUFFIXES_BY_FORMAT["FITS"] or not names_a_format(output.suffix)
    if output.is_tiled and not (is_fits and ".fits" in written):
        raise output.fz_error()
