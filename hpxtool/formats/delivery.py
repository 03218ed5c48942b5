"""Where a result goes, and what the user hears before it is written."""

from collections.abc import Iterable
from dataclasses import dataclass

from hpxtool.errors import announce
from hpxtool.streams.output import Output
from hpxtool.streams.sizes import format_size
from hpxtool.writing.pipeline import write
from hpxtool.writing.plans import Plan

_HUGE_BYTES = 1 << 30
_HUGE_GROWTH = 50


@dataclass(frozen=True)
class Delivery:
    output: Output
    progress: bool = False
    input_size: int | None = None
    """What the output's size may surprise the user beside."""
    scheduler: str | None = None
    """The address of a Dask scheduler, for the formats that can use one."""

    def begin(self, size: int, notes: Iterable[str], advice: str) -> None:
        """The last step before writing `size` bytes. `advice` says how to get fewer."""
        self.output.check_size(size, advice)
        announce(notes)
        if self.input_size is not None and size > max(_HUGE_BYTES, _HUGE_GROWTH * self.input_size):
            packed = " before compression" * self.output.is_compressed
            sizes = f"{format_size(size)}{packed}, from an input of {format_size(self.input_size)}"
            announce([f"{self.output.name} will take {sizes}. {advice}".strip()])

    def write(self, plan: Plan, notes: Iterable[str], advice: str) -> int:
        self.begin(plan.size, notes, advice)
        write(plan, self.output, progress=self.progress)
        return plan.size
