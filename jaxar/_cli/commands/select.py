"""`jaxar select`."""

from argparse import Namespace
from dataclasses import replace

import jaxar
from jaxar._cli import flags, joint, output, records
from jaxar._cli.source import Source, is_saved
from jaxar._files import write_frame

_CANDIDATES = ("max_order", "min_order", "family", "max_components", "criterion", "penalty")


def run(args: Namespace) -> int:
    if is_saved(args):
        raise ValueError(f"{args.file} is a saved fit, whose model is already chosen. Name a table.")
    source = Source.read(args)
    if not args.joint:
        options = flags.model_options(args, (*_CANDIDATES, "intercept", "transform", *flags.TERMS))
        choice, describe = source.call(jaxar.select, args, **options), records.of_choice
    elif len(args.family or "t") == 1:
        options = flags.model_options(args, ("max_order", "min_order", "criterion", "transform", *flags.TERMS))
        options["family"] = (args.family or "t")[0]
        choice, describe = joint.call(source, jaxar.select_var, args, options), records.of_var_choice
    else:
        raise ValueError("With --joint, select takes one family.")
    choice = replace(choice, fit=source.with_step(choice.fit))
    if args.save:
        choice.fit.save(args.save)
    if args.output:
        write_frame(choice.table, args.output)
    if args.json:
        output.print_text(records.as_json(describe(choice, source.notes)))
    elif args.output != "-":
        output.print_summary(choice)
    if args.plot:
        output.write_picture((choice.fit if args.joint else choice).plot(), args.plot)
    return output.exit_status(choice.fit, args.strict)
