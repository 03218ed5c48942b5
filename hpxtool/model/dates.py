"""Dates on a time axis whose unit is such as "days since 2000-01-01". cftime interprets the unit and the calendar."""

import warnings
from contextlib import suppress
from datetime import datetime

_ERRORS = (ValueError, TypeError, OverflowError)


def date_text(value: float, unit: str, calendar: str) -> str:
    """Return a date in its own calendar, without the time of day at midnight. Return "" if the unit names no date."""
    if " since " not in unit.lower():
        return ""
    import cftime

    with suppress(*_ERRORS, AttributeError), warnings.catch_warnings(action="ignore"):  # NaN gives no date object
        return str(cftime.num2date(value, unit, calendar.lower()).isoformat()).removesuffix("T00:00:00")
    return ""


def gregorian_epoch(date: str, calendar: str) -> datetime | None:
    """Parse the date in a unit. Return None unless it is a date of the Gregorian calendar."""
    import cftime

    with suppress(*_ERRORS), warnings.catch_warnings(action="ignore"):
        epoch: datetime = cftime.num2pydate(0, f"seconds since {date}", calendar.lower())
        return epoch
    return None
