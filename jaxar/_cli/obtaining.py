"""From a command's flags to its fit: read a table and fit it, or load a fit that was saved."""

from argparse import Namespace
from typing import Any

import jaxar
from jaxar._api.base import posterior_of, record_of
from jaxar._api.result import BaseFit
from jaxar._cli import flags, output
from jaxar._cli.messages import say
from jaxar._cli.source import Source, is_saved, load


def obtain(args: Namespace, kinds: Any = BaseFit) -> tuple[Any, Source | None]:
    """The fit that the flags ask for, saved if they say so, and its table. Or a saved result of one of these kinds."""
    dropping = getattr(args, "drop_spikes", False)
    if flags.given(args, ["spike_level"]) and not dropping:
        raise ValueError("--spike-level goes with --drop-spikes.")
    if is_saved(args):
        fit, source = load(args, kinds, (*flags.MODEL, *flags.ESTIMATOR, "joint", "shrinkage")), None
        if failed := output.failures(fit):
            total = len(posterior_of(fit).data)
            say("warning", f"{failed:,} of the {total:,} series in {args.file} could not be fitted.")
    else:
        options = flags.model_options(args, (*flags.MODEL, *flags.ESTIMATOR))
        options["fixed"] = dict(args.fixed or ())
        if len(options["fixed"]) < len(args.fixed or ()):
            raise ValueError("--fix names a parameter twice. Give all of phi at once, as in phi=0.5,0.2.")
        source = Source.read(args)
        fit = source.with_step(source.call(jaxar.fit_var if args.joint else jaxar.fit, args, **options))
    if dropping:
        if not hasattr(fit, "without_spikes"):
            raise ValueError("--drop-spikes is not for a vector model, or for the models of jaxar fill.")
        fit = fit.without_spikes(*flags.given(args, ["spike_level"]).values())
        say("note", record_of(fit).notes[-1])
    if args.save:
        fit.save(args.save)
    return fit, source
