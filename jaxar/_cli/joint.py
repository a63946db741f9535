"""What `--joint` changes in a command: the series of FILE are one system."""

from argparse import Namespace
from typing import Any

from jaxar._cli import flags
from jaxar._cli.source import Source

_ALONE = {
    "components": "--components",
    "intercept": "--no-intercept",
    "random_walk": "--random-walk",
    "method": "--method",
    "drop_spikes": "--drop-spikes",
    "max_components": "--max-components",
    "penalty": "--penalty",
}


def call(source: Source, function: Any, args: Namespace, options: dict[str, Any]) -> Any:
    """Each id of a long table gets all the rows, so that none need be cut."""
    for name, flag in _ALONE.items():
        if getattr(args, name, None) or (name == "intercept" and args.intercept is False):
            raise ValueError(f"{flag} is not for a vector model.")
    if source.table.bounds:
        raise ValueError("The file has censored values, which a vector model cannot take. Leave out --joint.")
    if source.table.exog:
        if len({group for group, _ in source.table.origin.series.values()}) > 1:
            raise ValueError("With --joint the series share their covariates, and here each id has its own.")
        options["exog"] = source.table.exog[next(iter(source.table.origin.series.values()))[0]]
    options |= flags.given(args, ["seed", "shrinkage"])
    return function(source.table.frame, freq="rows", progress=False if args.quiet else None, **options)
