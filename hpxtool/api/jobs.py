"""What every file-to-file conversion does before and after its own work."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from hpxtool.errors import HpxNotice
from hpxtool.fits.hdus import FitsFile, scan
from hpxtool.sources.skymap import SkyMap
from hpxtool.streams.input import open_input
from hpxtool.streams.output import Output
from hpxtool.streams.sizes import format_size
from hpxtool.vocabulary import PathLike
from hpxtool.writing.pipeline import Plan, write

SMALLER_IMAGE = "For less, use grid's --crop or --region, or a lower --nside."


@dataclass(frozen=True)
class Written:
    """What a conversion wrote. `size` is in bytes, before any gzip."""

    name: str
    description: str
    size: int

    def __str__(self) -> str:
        return f"Wrote {self.name}: {self.description}, {format_size(self.size)}."


@dataclass(frozen=True)
class Conversion:
    file: FitsFile
    output: Output
    progress: bool

    def finish(self, plan: Plan, sky: SkyMap, what: str, advice: str, notes: Iterable[str] = ()) -> Written:
        self.output.check_size(plan.size, advice)
        write(plan, self.output, progress=self.progress)
        announce([*sky.notes, *notes])
        count = len(sky.columns)
        return Written(self.output.name, f"{what}, nside {sky.nside}, {count} column{'s' * (count > 1)}", plan.size)


@contextmanager
def conversion(source: PathLike, output: Output, *, progress: bool) -> Iterator[Conversion]:
    output.check(source)
    with open_input(source, max_size=output.max_size, progress=progress) as file:
        yield Conversion(scan(file), output, progress)


def announce(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, HpxNotice, stacklevel=4)
