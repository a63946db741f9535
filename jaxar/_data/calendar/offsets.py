"""pandas offsets as text that loses nothing, and the times that they pass through.

An offset that its alias does not describe in full is written as its class and its arguments:

    CustomBusinessDay {"n": 1, "weekmask": "1111110", "holidays": ["2024-05-01"]}
"""

import datetime as dt
import json
import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

Offset = offsets.BaseOffset

# Aliases that pandas has retired and people still type.
_OLD_ALIASES = {"M": "ME", "BM": "BME", "Q": "QE", "BQ": "BQE", "Y": "YE", "A": "YE", "AS": "YS", "SM": "SME"}
_OLD_ALIASES |= {"H": "h", "BH": "bh", "T": "min", "S": "s", "L": "ms", "d": "D", "w": "W", "b": "B"}


def spell(offset: Offset) -> str:
    """The offset as text. Raises ValueError for one that `parse` could not make again."""
    arguments: dict[str, Any] = {"n": offset.n, **offset.kwds}
    if (calendar := arguments.pop("calendar", None)) is not None:
        arguments["weekmask"] = "".join(calendar.weekmask.astype(int).astype(str))
        arguments["holidays"] = calendar.holidays.astype(str).tolist()
    else:
        with suppress(ValueError):
            if parse(offset.freqstr) == offset:
                return offset.freqstr
    if shift := arguments.pop("offset", None):
        arguments["offset"] = str(pd.Timedelta(shift))
    if offset.normalize:
        arguments["normalize"] = True
    text = f"{type(offset).__name__} {json.dumps(arguments, default=_plain)}"
    parse(text)
    return text


def parse(text: str) -> Offset:
    """The offset that an alias or `spell` names. Raises ValueError if there is none."""
    try:
        if found := re.fullmatch(r"(\w+) (\{.*)", text):
            kind, arguments = getattr(offsets, found[1]), json.loads(found[2])
            if "offset" in arguments:
                arguments["offset"] = pd.Timedelta(arguments["offset"])
            if issubclass(kind, Offset):
                return kind(**arguments)
        with warnings.catch_warnings(action="ignore"):
            return to_offset(re.sub(r"[A-Za-z]+", lambda word: _OLD_ALIASES.get(word[0], word[0]), text, count=1))
    except (AttributeError, TypeError, OverflowError) as error:
        raise ValueError(f"{text!r} is no pandas offset") from error


def count_steps(times: np.ndarray, offset: Offset) -> np.ndarray:
    """How many steps each of these increasing times lies after the first, or -1 if it is off their path."""
    times = _resolved(times, offset)
    return pd.date_range(times[0], times[-1], freq=offset).get_indexer(pd.DatetimeIndex(times))


def advance(times: np.ndarray, counts: np.ndarray, offset: Offset) -> np.ndarray:
    """The times `counts` steps after each of `times`, which lie on one path."""
    starts = _resolved(times, offset)
    past = pd.date_range(starts.min(), starts.max(), freq=offset).to_numpy()
    wanted = np.searchsorted(past, starts, side="right") - 1 + counts
    path = pd.date_range(starts.min(), periods=int(wanted.max()) + 1, freq=offset).to_numpy()
    return path[wanted] + (times - starts)


def _resolved(times: np.ndarray, offset: Offset) -> np.ndarray:
    """The times, moved to midnight if the offset picks days and so does not care about the time of day."""
    clocked = isinstance(offset, offsets.BusinessHour) or type(offset) is pd.DateOffset or offset.kwds.get("offset")
    return times if clocked else times.astype("M8[D]").astype(times.dtype)


def _plain(value: Any) -> str | int:
    if isinstance(value, dt.time):
        return value.strftime("%H:%M")
    return int(value) if isinstance(value, np.integer) else str(value)
