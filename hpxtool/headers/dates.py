"""Dates in both their FITS forms. wcslib supplies the one that a header lacks, and astropy then warns."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords

EPOCH_KEYWORDS = ("DATEREF", "MJDREF", "MJDREFI", "MJDREFF", "JDREF", "JDREFI", "JDREFF")

_MJD_ZERO = datetime(1858, 11, 17)
_DAY = timedelta(days=1)
_PAIRS = {f"DATE-{word}": f"MJD-{word}" for word in ("OBS", "BEG", "AVG", "END")} | {"DATEREF": "MJDREF"}


def epoch_cards(epoch: datetime) -> list[Card]:
    return [
        make_card("DATEREF", epoch.isoformat(), "the time axis counts from here"),
        make_card("MJDREF", (epoch - _MJD_ZERO) / _DAY),
    ]


def stated_epoch(keywords: Keywords) -> datetime | None:
    """The date from which a header's times count."""
    days = keywords.real("MJDREF", keywords.real("MJDREFI", 0) + keywords.real("MJDREFF", 0))
    with suppress(OverflowError):
        return _MJD_ZERO + days * _DAY if days else None
    return None


def missing_date_cards(cards: list[Card]) -> Iterator[Card]:
    """The other form of each date that `cards` have in only one."""
    values = {card.keyword: card.value for card in reversed(cards)}
    whole, part = values.get("MJDREFI"), values.get("MJDREFF", 0)
    if isinstance(whole, int | float) and isinstance(part, int | float):
        values["MJDREF"] = whole + part
    for date_keyword, mjd_keyword in _PAIRS.items():
        date, mjd = values.get(date_keyword), values.get(mjd_keyword)
        with suppress(ValueError, TypeError, OverflowError):
            if isinstance(date, str) and mjd_keyword not in values:
                yield make_card(mjd_keyword, (datetime.fromisoformat(date) - _MJD_ZERO) / _DAY, f"as {date_keyword}")
            elif isinstance(mjd, int | float) and date_keyword not in values:
                text = (_MJD_ZERO + mjd * _DAY).isoformat(timespec="milliseconds")
                yield make_card(date_keyword, text, f"as {mjd_keyword}")
