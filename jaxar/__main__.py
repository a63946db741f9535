"""`python -m jaxar` is the `jaxar` command."""

from jaxar._cli.main import main

raise SystemExit(main())
