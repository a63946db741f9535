"""Open what was saved."""

import os
from typing import Any

from jaxar._api.auto import Auto
from jaxar._api.result import Fit
from jaxar._auto.record import AutoRecord


def load(path: str | os.PathLike[str]) -> Any:
    """The `Fit` or `Auto` that `save` wrote, with its data and labels. No code in the file is ever run.

    Raises:
        ValueError: If the file is not a saved fit, is damaged, or is from a newer release.
        OSError: If it cannot be opened.
    """
    from jaxar._files.saved import loading

    record = loading.load(path)
    return Auto(record) if isinstance(record, AutoRecord) else Fit(record)
