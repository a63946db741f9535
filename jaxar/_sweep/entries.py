"""Check the tables of a config, and spread their lists into grids."""

import contextlib
import difflib
import itertools
import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, TypeVar

Entry = dict[str, Any]
Built = TypeVar("Built")


@contextlib.contextmanager
def located(where: str) -> Iterator[None]:
    """Say where in the config an error arose."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None


def check_keys(entry: Any, allowed: Collection[str], required: Collection[str] = ()) -> None:
    if not isinstance(entry, Mapping):
        raise ValueError(f"expected a table, not {entry!r}")
    for key in entry:
        if key not in allowed:
            close = difflib.get_close_matches(key, allowed, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(allowed)}"
            raise ValueError(f"unknown key {key!r}; {hint}")
    for key in required:
        if key not in entry:
            raise ValueError(f"the key {key!r} is missing")


def check_distinct(what: str, values: Sequence[Any]) -> None:
    for place, value in enumerate(values):
        if value in values[:place]:
            raise ValueError(f"{what} {value!r} appears twice")


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def numbers(name: str, values: Any) -> list[float]:
    if not isinstance(values, list):
        raise ValueError(f"{name} must be a list of numbers, not {values!r}")
    return [number(f"each of {name}", value) for value in values]


def listed(name: str, value: Any) -> list[Any]:
    if value == []:
        raise ValueError(f"{name} is an empty list")
    return value if isinstance(value, list) else [value]


def expand(section: str, entries: Any, build: Callable[[str, Entry], Built], named_by: str) -> list[Built]:
    """`build(name, entry)` for each point of each entry's grid.

    An entry without a name takes that of its `named_by` key, or else of its section and place.
    """
    built, names = [], []
    for place, entry in enumerate(listed(section, entries)):
        with located(f"{section}[{place}]"):
            entry = {"function": entry} if hasattr(entry, "call") else entry
            if not isinstance(entry, Mapping):
                raise ValueError(f"expected a table, not {entry!r}")
            axes = {key: listed(key, value) for key, value in entry.items() if _varies(entry, key)}
            for values in itertools.product(*axes.values()):
                varied = dict(zip(axes, values, strict=True))
                point = {**entry, **varied}
                stem = point.pop(
                    "name", point.get(named_by, getattr(point.get("function"), "name", f"{section}[{place}]"))
                )
                stem = f"{section}[{place}]" if stem == "<lambda>" else stem
                if not isinstance(stem, str) or "name" in axes:
                    raise ValueError(f"name and {named_by} must be text, not {entry.get('name', stem)!r}")
                labels = (f"{key}={json.dumps(value)}" for key, value in varied.items() if key != "function")
                names.append(" ".join([stem, *labels]))
                built.append(build(names[-1], point))
    check_distinct(f"{section}: the name", names)
    return built


def _varies(entry: Mapping[str, Any], key: str) -> bool:
    """Whether a key holds a grid: a list, or a list of lists where it takes a list. A VAR's arrays are no grids."""
    value = entry[key]
    of_mixture = entry.get("family") == "t-mixture" and key in ("weights", "loc", "sigma2", "nu")
    if "scatter" in entry and key in ("intercept", "phi", "scatter"):
        return False
    if key in ("phi", "reflection", "positions", "sizes", "lags", "beta", "ma", "pool") or of_mixture:
        return isinstance(value, list) and bool(value) and isinstance(value[0], list)
    return isinstance(value, list)
