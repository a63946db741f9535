"""Holidays as covariates, which go on by themselves into later rows."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxar._data import seasons
from jaxar._data.calendar import model_dates
from jaxar._data.extras import optional

Holidays = str | tuple[str, ...]
"""A country's code, perhaps with a subdivision's as in "DE-BY", or else dates in ISO form."""

HOLIDAY_NAMES = ("weekend holiday", "holiday", "holiday sin1", "holiday cos1", "holiday sin2", "holiday cos2")


def read_holidays(holidays: Any) -> Holidays | None:
    if holidays is None or isinstance(holidays, str):
        return holidays
    if hasattr(holidays, "country") and hasattr(holidays, "subdiv") and isinstance(holidays.country, str):
        # Such a calendar lists no year until it is asked about one.
        return "-".join(filter(None, (holidays.country, holidays.subdiv)))
    try:
        days = [pd.Timestamp(day if not isinstance(day, int | float | np.number) else "") for day in holidays]
        return tuple(sorted({day.strftime("%Y-%m-%d") for day in days}))
    except (TypeError, ValueError) as error:
        raise ValueError(f"holidays must be a country's code, such as 'DE' or 'DE-BY', or dates: {error}") from None


def _days_off(holidays: Holidays, years: list[int]) -> np.ndarray:
    if not isinstance(holidays, str):
        return np.array(holidays, "M8[D]")
    country, _, part = holidays.upper().partition("-")
    try:
        calendar = optional("holidays", "A country's holidays").country_holidays(country, part or None, years)
    except NotImplementedError as error:
        raise ValueError(f"holidays={holidays!r} is no known code, such as 'DE' or 'DE-BY' ({error})") from None
    return np.array(list(calendar), "M8[D]")


def _wall_times(index: pd.Index | None) -> np.ndarray:
    if index is not None and model_dates.calendar_of(index):
        raise ValueError("holidays are days of the usual calendar, and these rows are in a climate model's")
    try:
        return seasons.wall_times(index, "1D")
    except ValueError:
        raise ValueError("holidays needs rows that are labelled with dates") from None


def holiday_names(index: pd.Index | None) -> tuple[str, ...]:
    """The covariates for rows at these times. Within a day a holiday has a shape too."""
    _wall_times(index)
    if (rows := seasons.rows_of("1D", index, "holidays")) < 0.7:
        raise ValueError("holidays needs rows that are a day apart or closer; for others, pass a count of them as exog")
    return HOLIDAY_NAMES[: 6 if rows > 5 else 2]


def holiday_columns(holidays: Holidays, index: pd.Index | None) -> Float[np.ndarray, "time columns"]:
    """A column for each of `HOLIDAY_NAMES`, by the local date and time of each row."""
    times = _wall_times(index)
    days = times.astype("M8[D]")
    off = np.isin(days, _days_off(holidays, (np.unique(days.astype("M8[Y]")).astype(int) + 1970).tolist()))
    working, turns = np.is_busday(days), 2 * np.pi * ((times - days) / np.timedelta64(1, "D"))
    shapes = [working * wave(harmonic * turns) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    return off[:, None] * np.transpose([~working, working, *shapes]) + 0.0
