"""`python -m jaxar` is the `jaxar` command."""

from jaxar._cli.main import run

raise SystemExit(run())
