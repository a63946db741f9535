"""Print fits and choices. The keys of their JSON are documented in docs/commands.md, and are kept for good."""

import json
import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxar._api.base import posterior_of
from jaxar._api.result import BaseFit, facts_of
from jaxar._api.select import Choice, candidates_of
from jaxar._api.var import VarChoice
from jaxar._cli.output import print_text
from jaxar._version import __version__


def of_fit(fit: BaseFit, notes: tuple[str, ...]) -> dict[str, Any]:
    about = {"version": __version__, "transform": posterior_of(fit).transform}
    return about | {"notes": list(dict.fromkeys((*notes, *fit.notes)))} | facts_of(fit)


def of_choice(choice: Choice, notes: tuple[str, ...]) -> dict[str, Any]:
    record = {"criterion": choice.criterion, **of_fit(choice.fit, notes)}
    for position, series in enumerate(record["series"]):
        series["candidates"] = candidates_of(choice).loc[position:position].to_dict("records")
    return record


def of_var_choice(choice: VarChoice, notes: tuple[str, ...]) -> dict[str, Any]:
    return of_fit(choice.fit, notes) | {"criterion": choice.criterion, "candidates": choice.table.to_dict("records")}


def print_json(record: dict[str, Any]) -> None:
    print_text(json.dumps(_strict(record), indent=2, allow_nan=False, default=str))


def print_result(result: object, args: Namespace, record: Callable[[], dict[str, Any]]) -> None:
    """Print a fit or a choice as its JSON record or as a summary, unless its table went to standard output."""
    if args.json:
        print_json(record())
    elif args.output != "-":
        print_text(str(result).replace("to_frame()", "jaxar fit --output"))


def _strict(value: Any) -> Any:
    """The value in plain types, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
