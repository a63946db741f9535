"""What `--joint` changes in a command: the series of FILE are one system."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import jaxar
from jaxar._api.var_result import VarFit, systems_of
from jaxar._cli import flags
from jaxar._cli.source import Source, relabelled
from jaxar._version import __version__

_ALONE = {
    "components": "--components",
    "intercept": "--no-intercept",
    "random_walk": "--random-walk",
    "method": "--method",
    "drop_spikes": "--drop-spikes",
    "parameter_uncertainty": "--parameter-uncertainty",
    "plot_kind": "--plot-kind",
    "max_components": "--max-components",
    "penalty": "--penalty",
}


def check_flags(args: Namespace) -> None:
    for name, flag in _ALONE.items():
        if getattr(args, name, None) or (name == "intercept" and args.intercept is False):
            raise ValueError(f"{flag} is not for a vector model.")


def call(source: Source, function: Any, args: Namespace, options: dict[str, Any]) -> Any:
    """Each id of a long table gets all the rows, so that none need be cut."""
    check_flags(args)
    if source.table.bounds:
        raise ValueError("The file has censored values, which a vector model cannot take. Leave out --joint.")
    if source.table.exog:
        if len({group for group, _ in source.table.origin.series.values()}) > 1:
            raise ValueError("With --joint the series share their covariates, and here each id has its own.")
        options["exog"] = source.table.exog[next(iter(source.table.origin.series.values()))[0]]
    options |= flags.given(args, ["seed", "shrinkage"])
    return function(source.table.frame, freq="rows", progress=False if args.quiet else None, **options)


def with_step(fit: VarFit, source: Source) -> VarFit:
    return VarFit(replace(systems_of(fit), data=relabelled(systems_of(fit).data, step=source.table.step)))


def as_record(fit: VarFit, notes: tuple[str, ...]) -> dict[str, Any]:
    record, row = systems_of(fit), fit.to_frame().iloc[0]
    if record.shape:
        raise ValueError("--json describes one system, and this fit has several. Use --output.")

    def tree(model: jaxar.VAR) -> dict[str, Any]:
        named = {"intercept": model.intercept, "phi": model.phi, "beta": model.beta, **vars(model.innovations)}
        return {name: np.asarray(own).tolist() for name, own in named.items() if own is not None}

    return {
        "version": __version__,
        "transform": record.options.transform,
        "notes": list(dict.fromkeys((*notes, *fit.notes))),
        "names": [record.data.container.name(own) for own in record.members(0)],
        "family": record.spec.family,
        "lags": record.spec.lags,
        "terms": record.data.terms.names if record.data.terms else (),
        "parameters": tree(fit.model),
        "standard_errors": tree(fit.standard_errors()) if f"se_{record.names[0]}" in row else None,
        "log_likelihood_error": record.likelihoods[0, 1],
        **row[["log_likelihood", "aic", "bic", "observed", "missing", "iterations", "converged", "status"]],
    }
