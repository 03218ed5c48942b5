"""What the user says about the map to read."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpxtool.errors import InputError, OptionError
from hpxtool.vocabulary import MAX_NSIDE, Frame, Ordering, Reduce, check_choice


@dataclass(frozen=True)
class Request:
    columns: Sequence[str | int] = ()
    hdu: str | int | None = None
    ordering: Ordering | None = None
    frame: Frame | None = None
    default_ordering: Ordering | None = None
    default_frame: Frame | None = None
    nside: int | None = None
    reduce: Reduce | None = None

    def __post_init__(self) -> None:
        for ordering in (self.ordering, self.default_ordering):
            check_choice("The ordering", ordering, Ordering)
        for frame in (self.frame, self.default_frame):
            check_choice("The frame", frame, Frame)
        check_choice("--reduce", self.reduce, Reduce)
        if self.nside is not None and not (isinstance(self.nside, int) and 1 <= self.nside <= MAX_NSIDE):
            raise OptionError(f"--nside is {self.nside!r}, but must be a whole number from 1 to 2^29.")
        if self.reduce and self.nside is None:
            raise OptionError("--reduce says how --nside combines pixels, so it needs --nside.")

    @property
    def choices(self) -> Sequence[str | int]:
        """The columns asked for. One name alone is not a sequence of letters."""
        return [self.columns] if isinstance(self.columns, str | int) else self.columns


def chosen(owner: str, labels: list[tuple[int, str, str]], choices: Sequence[str | int]) -> list[int]:
    """The places of `choices` in `labels`, each of which is a column's number, its name and an element's name."""
    places: list[int] = []
    for choice in choices:
        text = str(choice).strip()
        matches = (
            [at for at, (number, *_) in enumerate(labels) if text.isdecimal() and int(text) == number]
            or [at for at, (_, *names) in enumerate(labels) if text in names]
            or [at for at, (_, *names) in enumerate(labels) if text.upper() in map(str.upper, names)]
        )
        if not matches:
            listed = ", ".join(dict.fromkeys(f"{number} ({name})" for number, name, _ in labels))
            raise InputError(f"{owner} has no value column {text}. Its value columns are {listed}.")
        places += matches
    return list(dict.fromkeys(places or range(len(labels))))
