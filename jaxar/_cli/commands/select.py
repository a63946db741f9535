"""`jaxar select`."""

from argparse import Namespace
from dataclasses import replace

import jaxar
from jaxar._cli import flags, output, records
from jaxar._cli.source import Source, is_saved
from jaxar._files import write_frame

_CANDIDATES = ("max_order", "min_order", "family", "max_components", "criterion", "penalty")


def run(args: Namespace) -> int:
    if is_saved(args):
        raise ValueError(f"{args.file} is a saved fit, whose model is already chosen. Name a table.")
    source = Source.read(args)
    options = flags.model_options(args, (*_CANDIDATES, "intercept", "transform", *flags.TERMS, *flags.LAYERS))
    if args.joint and args.family:
        options["family"], *others = args.family
        if others:
            raise ValueError("With --joint, select takes one family.")
    select, describe = (jaxar.select_var, records.of_var_choice) if args.joint else (jaxar.select, records.of_choice)
    choice = source.call(select, args, **options)
    choice = replace(choice, fit=source.with_step(choice.fit))
    if args.save:
        choice.fit.save(args.save)
    if args.output:
        write_frame(choice.table, args.output)
    records.print_result(choice, args, lambda: describe(choice, source.notes))
    return output.finish(choice.fit, args, (choice.fit if args.joint else choice).plot)
