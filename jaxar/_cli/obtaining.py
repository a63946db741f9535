"""From a command's flags to its fit: read a table and fit it, or load a fit that was saved."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import jaxar
from jaxar._api.result import Fit, record_of
from jaxar._api.var_result import VarFit
from jaxar._cli import flags, joint, output
from jaxar._cli.messages import say
from jaxar._cli.source import Source, is_saved, load
from jaxar._results.record import FitRecord
from jaxar._results.vector.record import VarRecord


def _load(args: Namespace) -> Fit | VarFit:
    record = load(args, (FitRecord, VarRecord), (*flags.MODEL, *flags.ESTIMATOR, *flags.JOINT))
    options = replace(record.options, progress=False if args.quiet else None)
    if isinstance(record, VarRecord):
        joint.check_flags(args)
        return VarFit(replace(record, options=options))
    fit = Fit(replace(record, cohorts=[replace(cohort, options=options) for cohort in record.cohorts]))
    if failed := output.failures(fit):
        say("warning", f"{failed:,} of the {len(record.data):,} series in {args.file} could not be fitted.")
    return fit


def obtain(args: Namespace) -> tuple[Any, Source | None]:
    """The `Fit` or `VarFit` that the flags ask for, saved if they say so, and its table unless it was loaded."""
    dropping = getattr(args, "drop_spikes", False)
    if flags.given(args, ["spike_level"]) and not dropping:
        raise ValueError("--spike-level goes with --drop-spikes.")
    if is_saved(args):
        fit, source = _load(args), None
    else:
        options = flags.model_options(args, (*flags.MODEL, *flags.ESTIMATOR))
        options["fixed"] = dict(args.fixed or ())
        if len(options["fixed"]) < len(args.fixed or ()):
            raise ValueError("--fix names a parameter twice. Give all of phi at once, as in phi=0.5,0.2.")
        source = Source.read(args)
        if args.joint:
            fit = joint.with_step(joint.call(source, jaxar.fit_var, args, options), source)
        else:
            fit = source.with_step(source.call(jaxar.fit, args, **options))
    if dropping and isinstance(fit, Fit):
        fit = fit.without_spikes(*flags.given(args, ["spike_level"]).values())
        say("note", record_of(fit).notes[-1])
    if args.save:
        fit.save(args.save)
    return fit, source


def uncertainty(args: Namespace) -> dict[str, bool]:
    """As an option that a vector fit need not know."""
    return {"parameter_uncertainty": True} if args.parameter_uncertainty else {}
