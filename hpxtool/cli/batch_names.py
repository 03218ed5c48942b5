"""The output of each input of a batch."""

import os
import sys
from pathlib import Path

from hpxtool.cli.batches import Batch
from hpxtool.errors import OptionError
from hpxtool.streams.suffixes import names_a_format, stem_of

_USUAL_SUFFIXES = {"plot": ".png", "hips": ""}


def targets_of(batch: Batch, command: str) -> list[Path]:
    """Refuses a batch in which one conversion would spoil another."""
    suffix = _full_suffix(batch.suffix or "", _USUAL_SUFFIXES.get(command, ".fits"))
    # The absolute path gives a name to a folder such as `..`.
    targets = [Path(batch.folder, stem_of(Path(os.path.abspath(each)).name) + suffix) for each in batch.sources]  # noqa: PTH100
    inputs = {_place(source): source for source in batch.sources}
    holders = {parent: source for place, source in inputs.items() for parent in place.parents}
    taken: dict[Path, str] = {}
    for source, target in zip(batch.sources, targets, strict=True):
        place = _place(target)
        if place in taken:
            raise OptionError(f"{taken[place]} and {source} would both become {target}. Give each its own --into.")
        if spoilt := holders.get(place) or next(filter(None, map(inputs.get, (place, *place.parents))), None):
            raise OptionError(
                f"{source} would become {target}, which is, holds or lies in the input {spoilt}. "
                "Choose another --into or --suffix."
            )
        taken[place] = source
    return targets


def _full_suffix(given: str, usual: str) -> str:
    """`npy` means `.npy`, and `_small` or `_small.gz` keeps the usual format."""
    suffix = f".{given}" if given[:1].isalnum() else given
    packing = suffix[-3:] if suffix.lower().endswith((".gz", ".fz")) else ""
    plain = suffix.removesuffix(packing)
    return suffix if names_a_format(plain) else plain + usual + packing


def _place(path: str | Path) -> Path:
    real = os.path.realpath(path)
    return Path(real.casefold() if sys.platform == "darwin" else real)  # whose disks usually ignore case
