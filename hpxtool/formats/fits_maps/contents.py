"""What the reader of each form returns."""

from dataclasses import dataclass

from hpxtool.sources.skymap import Column, Field
from hpxtool.vocabulary import Ordering


@dataclass(frozen=True)
class Contents:
    form: str
    nside: int
    ordering: Ordering
    columns: list[Column]
    index: Field | None = None
    spent_keywords: tuple[str, ...] = ()
    """Keywords that describe this form only, and would be false in any other."""
