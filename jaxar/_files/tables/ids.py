"""The ids that say which series a row belongs to."""

import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import Kind, listing
from jaxar._files.sheet import Caution, Sheet, folded
from jaxar._files.tables import rounds
from jaxar._files.tables.names import Free
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Times

_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


class Ids(NamedTuple):
    """The ids in order of appearance, and for each row the number of its id. A wide table has one id, with no name."""

    columns: tuple[int, ...]
    groups: np.ndarray
    names: list[str]
    notes: tuple[str, ...] = ()


def members(groups: np.ndarray) -> list[np.ndarray]:
    """The rows of each id."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def canonical(name: str) -> str:
    """One spelling for text that Unicode counts as the same, and that no reader can tell apart."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", name))


def read_ids(sheet: Sheet, columns: tuple[int, ...]) -> Ids:
    if not columns:
        return Ids((), np.zeros(len(sheet), np.int64), [""])
    codes, spellings = _spellings(sheet, columns)
    if "" in spellings:
        row = int((codes == spellings.index("")).argmax())
        raise ValueError(f"{sheet.where(row, columns[0])} has no id. Give it one or remove the row.")
    merged, distinct = pd.factorize(np.array([canonical(name) for name in spellings], dtype=object))
    counts, spelling_of = np.bincount(merged), dict(zip(merged.tolist(), spellings, strict=True))
    ids = [spelling_of[group] if counts[group] == 1 else name for group, name in enumerate(distinct)]

    notes: list[str] = []
    if twice := [ids[group] for group in np.flatnonzero(counts > 1)]:
        notes.append(f"Unicode's different spellings of {listing(twice)} count as one id.")
    alike = defaultdict(list)
    for name in ids:
        alike[folded(name)].append(name)
    if pairs := [listing(group, width=200) for group in alike.values() if len(group) > 1]:
        more = f"; and {len(pairs) - 8:,} more" if len(pairs) > 8 else ""
        text = f"These ids differ only in case, width or spacing, and count as separate series: {'; '.join(pairs[:8])}"
        notes.append(Caution(f"{text}{more}. If they are one, spell them alike."))
    return Ids(columns, merged[codes], ids, tuple(notes))


def find_id(numbers: Numbers, free: Free, found: Times | None) -> tuple[int, ...]:
    """The columns of ids, if any: one that is named like an id and repeats, or text that explains repeated times."""
    length = len(numbers.sheet)
    repeats = 0 if found is None else length - found.labels.nunique()
    best, fewest = (), repeats / 2
    bunched = found is not None and rounds.are_bunched(found.labels)
    for j in sorted(free, key=lambda j: free[j] != "id"):
        if free[j] != "id" and not ((bunched or repeats > 0.1 * length) and numbers.kind(j) is Kind.TEXT):
            continue
        ids = pd.Index(numbers.sheet.columns[j])
        if not 1 < ids.nunique() <= length / 2 or np.mean(ids == "") > (0.5 if repeats else 0):
            continue
        if found is not None and bunched:
            aligned, _ = rounds.align(found.labels, pd.factorize(ids, use_na_sentinel=False)[0], None)
            if aligned.nunique() < 0.75 * (length - repeats):
                return (j,)
        if free[j] != "id" and repeats <= 0.1 * length:
            continue
        if found is None or not repeats:
            # With no time in common, only unbroken blocks of rows look like series.
            if found is None or np.sum(ids[1:] != ids[:-1]) < ids.nunique():
                return (j,)
        elif (left := pd.MultiIndex.from_arrays([ids, found.labels]).duplicated().sum()) < fewest:
            best, fewest = (j,), left
    if found is not None and repeats > 0.1 * length and fewest > 0.1 * length:
        # It may take several columns, such as a country and a sex.
        keys = pd.factorize(found.labels)[0]
        labels = [j for j in label_columns(numbers, free) if len(set(numbers.sheet.columns[j])) <= length / 4]
        several = tell_apart(numbers.sheet, [j for j in labels if "" not in numbers.sheet.columns[j]], keys)
        if not pd.MultiIndex.from_arrays([keys, *(numbers.sheet.columns[j] for j in several)]).has_duplicates:
            return several
    return best


def doubts(sheet: Sheet, free: Free) -> tuple[str, ...]:
    """A warning for a table that is read as wide, though it has ids that take turns."""
    for j in (j for j, role in free.items() if role == "id"):
        ids = pd.Index(sheet.columns[j])
        if 1 < ids.nunique() <= len(ids) / 4 and np.mean(ids[1:] != ids[:-1]) > 0.5:
            name = quote(sheet.names[j])
            text = f"The ids in column {name} take turns but share no times, so all rows count as one series."
            return (Caution(f"{text} If each id is a series, pass --id {name}."),)
    return ()


def label_columns(numbers: Numbers, free: Free) -> list[int]:
    """The columns that may name a row, text first."""
    text = [j for j in free if numbers.kind(j) is Kind.TEXT]
    return text + [j for j, role in free.items() if role == "id" and numbers.kind(j) is Kind.NUMBER]


def tell_apart(sheet: Sheet, candidates: list[int], keys: np.ndarray) -> tuple[int, ...]:
    """The fewest columns that tell rows with the same key apart, as far as any do. The first are preferred."""
    frame = pd.DataFrame({j: sheet.columns[j] for j in candidates} | {-1: keys})
    full = [j for j in candidates if "" not in sheet.columns[j]]
    candidates = full + [j for j in candidates if j not in full]
    chosen: list[int] = []
    left = frame.duplicated([-1]).sum()
    while left and candidates:
        repeats = [frame.duplicated([-1, *chosen, j]).sum() for j in candidates]
        if min(repeats) == left:
            break
        left = min(repeats)
        chosen.append(candidates[repeats.index(left)])
    if chosen and not set(chosen) & set(full):
        # Otherwise some row would have no name.
        chosen += full[:1]
    return tuple(sorted(chosen))


def _spellings(sheet: Sheet, columns: tuple[int, ...]) -> tuple[np.ndarray, list[str]]:
    texts = []
    for j in columns:
        codes, distinct = pd.factorize(pd.Index(sheet.columns[j]))
        texts.append(np.array([*map(str, distinct), ""], dtype=object)[codes])
    joined = texts[0] if len(texts) == 1 else [":".join(filter(None, row)) for row in zip(*texts, strict=True)]
    codes, distinct = pd.factorize(np.asarray(joined, dtype=object))
    return codes, list(distinct)
