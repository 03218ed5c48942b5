"""What the ending of a file's name promises."""

from collections.abc import Sequence

from hpxtool.errors import OptionError
from hpxtool.io.output import Output

# The endings of each format, its usual one first. Any other ending promises nothing.
_PROMISES = {
    "FITS": (".fits", ".fit", ".fts"),
    "a numpy array": (".npy",),
    "netCDF": (".nc",),
    "a Zarr store": (".zarr",),
    "text": (".csv", ".tsv", ".txt"),
    "a PNG picture": (".png",),
    "a PDF picture": (".pdf",),
    "an SVG picture": (".svg",),
    "another kind of picture": (".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".webp", ".eps", ".ps", ".bmp", ".svgz"),
    "a numpy archive": (".npz",),
    "a healsparse file": (".hsp", ".hs"),
    "HDF5 or netCDF": (".h5", ".hdf5", ".hdf", ".nc4", ".cdf"),
    "another kind of compression": (".bz2", ".xz", ".zst", ".zip", ".tar", ".tgz", ".lz4", ".7z"),
    "compression twice over": (".gz", ".fz"),
    "another format": (".parquet", ".json", ".html", ".xlsx", ".xml", ".vot", ".ecsv", ".asdf", ".grib", ".pt", ".pkl"),
}


def names_a_format(name: str) -> bool:
    return any(name.lower().endswith(suffixes) for suffixes in _PROMISES.values())


def stem_of(name: str) -> str:
    """`name` without the endings that tell its format. Other dots stay, as in `map.v1.2`."""
    plain = name[:-3] if name.lower().endswith((".gz", ".fz")) else name
    return (plain.rpartition(".")[0] if names_a_format(plain) else "") or plain or name


def check_suffix(output: Output, written: Sequence[str]) -> None:
    """Refuse a name that promises a format other than those `written`, each named by its usual ending."""
    for kind, suffixes in _PROMISES.items():
        if output.suffix in suffixes and suffixes[0] not in written:
            endings = " or ".join(filter(None, (", ".join(written[:-1]), written[-1])))
            raise OptionError(f"The name {output.name} promises {kind}, but this command writes {endings}.")
    if output.is_compressed and output.suffix == ".zarr":
        raise OptionError(
            f"{output.name} would be a Zarr store, a folder that compresses its own files. End it in .zarr."
        )
    is_fits = output.suffix in _PROMISES["FITS"] or not names_a_format(output.suffix)
    if output.is_tiled and not (is_fits and ".fits" in written):
        raise output.not_tiled()
