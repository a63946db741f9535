"""The ways in which people write dates and clock times, as patterns over shapes (every digit a 9)."""

import re
from functools import lru_cache

MONTHS = ("January", "February", "March", "April", "May", "June", "July", "August", "September")
MONTHS += ("October", "November", "December")

_NAME = rf"(?P<name>{'|'.join(f'{month}|{month[:3]}' for month in MONTHS)}|Sept)\.?"
_YEAR = r"(?P<year>9999)"
_ANY_YEAR = r"(?P<year>9999|99)"
_DAY = r"(?P<day>99?)(?P<ordinal>st|nd|rd|th)?"
_WEEKDAY = r"(?:(?P<weekday>(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*),? )?"
_ZONE = r"(?: ?(?:(?P<utc>Z|UTC|GMT)|(?:UTC|GMT)?(?P<sign>[-+])(?P<zone_hour>99):?(?P<zone_minute>99)?))?"
_SECONDS = r"(?P<second>99)(?:(?:[.,]|:(?=999))(?P<fraction>9{1,9}))?"
_CLOCK = rf"(?P<hour>99?)[:h](?P<minute>99)(?::{_SECONDS})?(?:\s?(?P<half>[AP]M))?"
# With the seconds and after a date, dots can be nothing but a clock.
_DOTTED_CLOCK = r"(?P<hour>99?)\.(?P<minute>99)\.(?P<second>99)"
_DAYS = (
    rf"{_YEAR}[-/._] ?(?P<month>99?)[-/._] ?(?P<day>99?)\.?",
    # "first" and "last" are the day and the month, in an order that the whole column must settle.
    rf"(?P<first>99?)(?:[-/]|\. ?)(?P<last>99?)(?:[-/]|\. ?){_ANY_YEAR}",
    rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_ANY_YEAR}",
    rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_ANY_YEAR}",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
    rf"{_YEAR}[年년] ?(?P<month>99?)[月월] ?(?:(?P<day>99?)[日일])?",
    rf"{_YEAR}(?P<month>99)(?P<day>99)",
)
_OTHERS = (
    rf"{_YEAR}(?:[-/]|[- ]?M)(?P<month>99?)",
    rf"(?P<month>99?)[-/.]{_YEAR}",
    rf"{_NAME},?[-/ ]?{_ANY_YEAR}",
    rf"{_YEAR}[-/ ]?{_NAME}",
    rf"{_YEAR}[-/: ]?Q(?P<quarter>9)",
    rf"Q(?P<quarter>9)[-/ ]{_YEAR}",
    rf"{_YEAR}[- ]?W(?P<week>99?)",
    rf"{_YEAR}(?P<month>99)(?P<day>99)[T :_]?(?P<hour>99)(?::?(?P<minute>99))?(?P<second>99)?{_ZONE}",
    rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} {_YEAR}",
    _CLOCK,
)
_FORMS = [*(rf"'?{_WEEKDAY}{day}(?:(?:T|,? +){_CLOCK}{_ZONE})?" for day in _DAYS), *_OTHERS]
_FORMS += [rf"{day}[T ]{_DOTTED_CLOCK}" for day in _DAYS]


@lru_cache(maxsize=4096)
def fields(shape: str) -> dict[str, slice]:
    """Where each field lies in cells of this shape. It is empty if they are no dates or clock times."""
    if "9" in shape and len(shape) < 64:
        for form in _FORMS:
            if found := re.fullmatch(form, shape, re.IGNORECASE):
                return {name: slice(*found.span(name)) for name, text in found.groupdict().items() if text}
    return {}
