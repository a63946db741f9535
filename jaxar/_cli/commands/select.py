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
    if args.joint:
        return _together(source, args)
    choice = source.call(
        jaxar.select, args, **flags.model_options(args, (*_CANDIDATES, "intercept", "transform", *flags.TERMS))
    )
    choice = replace(choice, fit=source.with_step(choice.fit))
    if args.save:
        choice.fit.save(args.save)
    if args.output:
        write_frame(choice.table, args.output)
    if args.json:
        output.print_text(records.as_json(records.of_choice(choice, source.notes)))
    elif args.output != "-":
        output.print_summary(choice)
    if args.plot:
        output.write_picture(choice.plot(), args.plot)
    return output.exit_status(choice.fit, args.strict)


def _together(source: Source, args: Namespace) -> int:
    options = flags.model_options(args, ("max_order", "min_order", "criterion", "transform", *flags.TERMS))
    if len(args.family or "t") > 1:
        raise ValueError("With --joint, select takes one family.")
    choice = joint.call(source, jaxar.select_var, args, options | {"family": (args.family or "t")[0]})
    fit = joint.with_step(choice.fit, source)
    if args.save:
        fit.save(args.save)
    if args.output:
        write_frame(choice.table, args.output)
    if args.json:
        chosen = {"criterion": choice.criterion, "candidates": choice.table.to_dict("records")}
        output.print_text(records.as_json(joint.as_record(fit, source.table.notes) | chosen))
    elif args.output != "-":
        output.print_summary(choice)
    if args.plot:
        output.write_picture(fit.plot(), args.plot)
    return output.exit_status(fit, args.strict)
