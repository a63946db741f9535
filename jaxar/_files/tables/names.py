"""What the names in a header say: a column's role, a unit, a month, or one time of a run."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxar._data.calendar.text import date_forms
from jaxar._data.calendar.text.shapes import shape
from jaxar._files import cells
from jaxar._files.cells import Kind

_PLACE = "site|station|stations|stn|sensor|device|logger|gauge|gage|well|meter|buoy"
_ROLES = {
    "date": "date|dates|datetime|timestamp|unixtime|epoch|ts|ds|datum|fecha|time|zeit|tiempo|temps",
    "time": "t|period|periode|timeperiod|step|timestep|timeindex|yearmonth|yyyymm|yyyymmdd|decimaldate",
    "row": r"|#|rownames?|rows?|rownum(ber)?|rowid|index|idx|i|no|nr|obs|unnamed0|indexlevel0",
    "id": rf"id|uniqueid|series|ticker|symbol|station|site|sensor|variable|key|group|item|stn|({_PLACE})(id|nr|no|"
    r"num|number|code)|serial(no|number)",
    "coordinate": "lat|latitude|latitud|lon|lng|longitude|longitud|easting|northing",
    "year": "year|yr|yyyy|jahr|année|annee|año|ano|anno|jaar",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mo|mon|monat|mois|mes|mese|maand",
    "week": "week|weekofyear",
    "dekad": "dekad|dekade",
    "day": "day|dy|tag|jour|día|dia|giorno|dag",
    "hour": "hour|hr|stunde|hourending",
    "minute": "minute",
    "second": "second",
    "day_of_year": "dayofyear|doy|yday|jday|julianday",
    "weekday": "weekday|dayofweek|dow",
}
_PATTERNS = {role: re.compile(names) for role, names in _ROLES.items()}
PARTS = ("year", "quarter", "month", "week", "dekad", "day", "hour", "minute", "second", "day_of_year", "weekday")

# The columns that are still unassigned, with the roles that their names suggest.
Free = Mapping[int, str | None]

_BRACKETED = re.compile(r"[(\[].*[)\]]|units?", re.IGNORECASE)
_UNIT = re.compile(
    r"[kcmµμunhdMG]?(m[23²³]?|s|g|l|L|Pa|Wh?|V|Hz|bar|mol|J)|[CFK]|mA|TS|RN|.*[%°º‰/^$€£].*|\d+[sdn]|"
    r"(?i:deg.*|volts?|pp[mbt]v?|psu|ntu|mb|cfs|ft|in|kts?|knots|mph|n?secs?|hours|days|usd|eur|gbp|utc|percent|celsius|"
    r"met(er|re)s|avg|smp|min|max|tot|std|(u?int|float)\d*|integer|double|number|numeric|string|text|(yy|dd|hh).+)"
)
# English, German, French, Spanish, Italian, Portuguese and Dutch. A month is known by any start that no other has.
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari janner",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_YEARLY_CODE = re.compile(r"(1[5-9]|2[01])\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")


def bare(name: str) -> str:
    """A name in lower case, without its unit and punctuation."""
    return re.sub(r"[(\[].*[)\]]|[\s_.:<>-]", "", name.lower())


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


@lru_cache(maxsize=4096)
def role(name: str) -> str | None:
    if name == "":
        return "unnamed"
    # T is the temperature as often as the time, so its values must decide.
    if name.split()[:1] == ["T"]:
        return None
    plain = bare(name)
    found = next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(plain)), None)
    return found or ("id" if re.search(r"[\s_](id|ID|Id)$|[a-z]I[dD]$", name) else None)


def without(free: Free, taken: Container[int]) -> Free:
    return {j: role for j, role in free.items() if j not in taken}


def mentions_time(name: str) -> bool:
    """Whether a name is that of a time, or has such a word in it, as obs_date has."""
    plain = name.lstrip("# ")
    named = role(plain) in ("date", "time", "year", "month", "day") or plain.lower() == "yy"
    return named or ((found := words(plain))[3:] == [] and bool({"date", "time", "timestamp", "datum"} & set(found)))


def is_bracketed(cell: str) -> bool:
    return bool(_BRACKETED.fullmatch(cell))


def is_unit(cell: str) -> bool:
    """Whether a cell reads as a unit, a format or a type."""
    return is_bracketed(cell) or bool(_UNIT.fullmatch(cell))


@lru_cache(maxsize=4096)
def month(word: str) -> int | None:
    start = unicodedata.normalize("NFKD", word.lower().rstrip(".")).encode("ascii", "ignore").decode()
    found = [k for k, names in enumerate(_MONTHS, 1) if len(start) > 2 and f" {start}" in f" {names}"]
    return found[0] if len(found) == 1 and " " not in start else None


class Run(NamedTuple):
    """Three or more names that differ only in a date, a clock time, a month or a number."""

    sort: str
    """The sort of thing in which the names differ: "date", "clock", "month" or "number"."""
    template: str
    """What the names share, with {} for the rest."""
    places: list[int]
    """Where the names stand."""
    keys: list[str]
    """What differs in each name: the text of a date or a clock time, or the digits of a month or a number."""

    @property
    def is_dated(self) -> bool:
        """Whether the names are whole times: dates, or codes such as 1990 and 199001 that lie as times do."""
        if self.sort != "number" or not all(map(_YEARLY_CODE.fullmatch, self.keys)):
            return self.sort == "date"
        codes = np.array(self.keys, dtype=np.int64)
        steps, gaps = np.diff(codes), np.diff(np.sort(codes))
        even = np.mean(gaps == np.median(gaps)) > 0.7
        return bool(np.median(gaps) <= 10 and gaps.all() and (even or (steps > 0).all() or (steps < 0).all()))


def runs(header: Sequence[str]) -> list[Run]:
    """The runs in a header, those with the plainest names first."""
    found: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for j, name in enumerate(header):
        if split := _split(name):
            found[split[:2]][j] = split[2]
    long = [Run(*shared, list(keys), list(keys.values())) for shared, keys in found.items() if len(keys) > 2]
    return sorted(long, key=lambda run: len(run.template))


@lru_cache(maxsize=4096)
def _split(name: str) -> tuple[str, str, str] | None:
    name = name[cells.unflagged(shape(name)) or slice(None)]
    # R puts an X in front of a name that starts with a digit, and a header of two levels has a colon in it.
    for text, template in ((name, "{}"), (name.removeprefix("X"), "X{}"), (name.replace(":", " "), "{}")):
        if cells.kind(text) is Kind.DATE:
            return "date", template, text
    if "hour" in date_forms.fields(shape(start := re.split(r"\s?[-–]", name)[0])):
        return "clock", "{}", start
    if number := re.search(r"\d{1,9}", name):
        # A year may stand twice, as in "1990 [YR1990]".
        return "number", name.replace(number[0], "{}", 2 if len(number[0]) > 3 else 1), number[0]
    for word in re.finditer(r"[^\W\d_]+\.?", name):
        if key := month(word[0]):
            return "month", name[: word.start()] + "{}" + name[word.end() :], str(key)
    return None
