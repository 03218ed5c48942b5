"""Date keywords, which FITS gives in two forms: ISO text (DATE-OBS) and a modified Julian date (MJD-OBS).

If a header has only one form, wcslib adds the other and astropy warns about it. So hpxtool writes both.
"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta

from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.keywords import Keywords

EPOCH_KEYWORDS = ("DATEREF", "MJDREF", "MJDREFI", "MJDREFF", "JDREF", "JDREFI", "JDREFF")

_MJD_ZERO = datetime(1858, 11, 17)
_DAY = timedelta(days=1)
_MJD_KEYWORDS = {f"DATE-{word}": f"MJD-{word}" for word in ("OBS", "BEG", "AVG", "END")} | {"DATEREF": "MJDREF"}


def epoch_cards(epoch: datetime) -> list[Card]:
    """Return the cards that give the date from which a time axis counts."""
    return [
        make_card("DATEREF", epoch.isoformat(), "the time axis counts from here"),
        make_card("MJDREF", (epoch - _MJD_ZERO) / _DAY),
    ]


def read_epoch(keywords: Keywords) -> datetime | None:
    """Return the date from which a header's times count, or None if it has no MJDREF."""
    days = keywords.real("MJDREF", keywords.real("MJDREFI", 0) + keywords.real("MJDREFF", 0))
    with suppress(OverflowError):
        return _MJD_ZERO + days * _DAY if days else None
    return None


def missing_date_cards(cards: list[Card]) -> Iterator[Card]:
    """Yield the missing form of each date that `cards` give in only one form."""
    values = {card.keyword: card.value for card in reversed(cards)}
    whole_days, fraction = values.get("MJDREFI"), values.get("MJDREFF", 0)
    if isinstance(whole_days, int | float) and isinstance(fraction, int | float):
        values["MJDREF"] = whole_days + fraction
    for date_keyword, mjd_keyword in _MJD_KEYWORDS.items():
        date, mjd = values.get(date_keyword), values.get(mjd_keyword)
        with suppress(ValueError, TypeError, OverflowError):
            if isinstance(date, str) and mjd_keyword not in values:
                yield make_card(mjd_keyword, (datetime.fromisoformat(date) - _MJD_ZERO) / _DAY, f"as {date_keyword}")
            elif isinstance(mjd, int | float) and date_keyword not in values:
                text = (_MJD_ZERO + mjd * _DAY).isoformat(timespec="milliseconds")
                yield make_card(date_keyword, text, f"as {mjd_keyword}")
