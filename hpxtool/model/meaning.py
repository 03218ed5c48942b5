"""What a column means, and how that changes when its values are combined or resampled.

`guessing.py` finds the meaning once, when the input is opened. Each step then derives the new meaning from the old one,
and never looks at the column's name or type again.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

from hpxtool.choices import Kind, Reduce
from hpxtool.model import units
from hpxtool.model.rules import RULES

COUNT = "COUNT"
"""The number of rows of a catalogue in each pixel. For a mean of z that some rows lack, `z_count` counts the others."""
COVERAGE = "COVERAGE"
"""The fraction of each pixel that had data."""

Doubt = Literal[
    "",
    "extensive",
    "quadrature",
    "fraction",
    "variance",
    "flags",
    "counts",
    "integers",
    "unit",
    "binned",
    "coverage",
    "inherited",
]


@dataclass(frozen=True)
class Meaning:
    # A file records these, unless its reader would find them anyway.
    kind: Kind = "other"
    rule: Reduce = "mean"
    """How the values combine when pixels are merged."""
    weight: str = ""
    """The name of the column that says how much data lies behind each value. It weights the means."""
    absent: int | None = None
    """The value of a pixel that a mask does not list: 0 in a MOC, and 0 or 1 in healsparse. Otherwise it is blank."""

    # These follow from the name and the unit.
    unit: str = field(default="", compare=False)
    stokes: tuple[str, str] | None = field(default=None, compare=False)
    """For a Q or a U: its letter, and the rest of its name, which its partner shares."""
    depends_on_frame: bool = field(default=False, compare=False)
    """Whether it is a Q or a U, or an error, a weight or a covariance of one."""
    is_probability: bool = field(default=False, compare=False)
    """Whether it is the probability of a position, per pixel or per unit of area."""
    is_mask: bool = field(default=False, compare=False)
    """Whether only its pixels above 0 belong to its footprint."""

    doubt: Doubt = field(default="", compare=False)
    """The note to print if the rule, which is only a guess, affects a result."""
    is_chosen: bool = field(default=False, compare=False)
    """Whether the user gave the rule to this command."""

    @property
    def is_extensive(self) -> bool:
        """Whether the values grow with the area of a pixel."""
        return RULES[self.rule].is_extensive

    @property
    def may_be_extensive(self) -> bool:
        """Whether the values may be counts or totals, although they are averaged. This may import astropy."""
        return self.doubt in ("counts", "integers") or (self.doubt == "unit" and not units.is_known(self.unit))

    def with_rule(self, rule: Reduce) -> "Meaning":
        """Return the meaning with a rule that the user gave."""
        return replace(self, rule=rule, doubt="", is_chosen=True)

    def combined(self, rule: Reduce) -> "Meaning":
        """Return the meaning after several values were combined by `rule`, whether of pixels, planes or maps."""
        meaning = self
        if not RULES[rule].keeps_type and self.kind in ("flags", "category"):
            meaning = replace(
                meaning, kind="other", rule="mean" if self.rule in ("mode", "or") else self.rule, doubt=""
            )
        if not (RULES[rule].keeps_type or rule == "sum") and self.doubt == "integers":
            meaning = replace(meaning, doubt="")
        if self.absent and RULES[rule].of_equal_pixels(2) != 1:
            meaning = replace(meaning, absent=None)
        return meaning

    def at_new_size(self, rule: Reduce) -> "Meaning":
        """Return the meaning in pixels of another size, whose values `rule` gave. The next step uses that rule too."""
        kind = self.kind
        if RULES[rule].is_extensive and kind == "other":
            kind = "amount" if rule == "sum" else "uncertainty"
        elif not RULES[rule].is_extensive and kind in ("amount", "uncertainty"):
            # The values are still per old pixel, so they must never be summed.
            kind = "other" if self.stokes is None else "Q" if self.stokes[0] == "Q" else "U"
        return replace(self, kind=kind, rule=rule, doubt=self.doubt if rule == self.rule else "")
