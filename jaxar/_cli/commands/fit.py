"""`jaxar fit`."""

from argparse import Namespace

from jaxar._cli import output, records
from jaxar._cli.source import obtain
from jaxar._files import write_frame


def run(args: Namespace) -> int:
    if args.plot_kind and not args.plot:
        raise ValueError("--plot-kind goes with --plot FILE.")
    fit, source = obtain(args)
    if args.output:
        write_frame(fit.to_frame(), args.output)
    if args.json:
        output.print_text(records.as_json(records.of_fit(fit, source.table.notes if source else ())))
    elif args.output != "-":
        output.print_summary(fit)
    if args.plot:
        output.write_picture(fit.plot(args.plot_kind or "series"), args.plot)
    return output.exit_status(fit, args.strict)
