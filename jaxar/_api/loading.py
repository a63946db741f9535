"""Open what was saved."""

import os
from typing import Any

from jaxar._api.auto import Auto
from jaxar._api.result import Fit, VarFit
from jaxar._auto.record import AutoRecord
from jaxar._results.scalar.record import FitRecord
from jaxar._results.vector.record import VarRecord


def load(path: str | os.PathLike[str]) -> Any:
    """The `Fit`, `VarFit` or `Auto` that `save` wrote, with its data and labels. No code in the file is ever run.

    Raises:
        ValueError: If the file is not a saved fit, is damaged, or is from a newer release.
        OSError: If it cannot be opened.
    """
    from jaxar._saved import loading

    record = loading.load(path)
    return {FitRecord: Fit, VarRecord: VarFit, AutoRecord: Auto}[type(record)](record)
