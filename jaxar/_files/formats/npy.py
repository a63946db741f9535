"""NumPy's npy: one series of shape (T,), or several of shape (series, T)."""

import io
from dataclasses import dataclass
from tokenize import TokenError

import numpy as np
import pandas as pd

from jaxar._files.sheet import Column, Edits, Sheet, Style


def read(content: bytes) -> Sheet:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError, TokenError) as error:
        cause = "The npy file is damaged or holds pickled objects, which are never loaded."
        raise ValueError(f"{cause} Save an array of floats, with NaN for gaps.") from error
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
        cause = f"The npy file holds {array.dtype} of shape {array.shape}."
        raise ValueError(f"{cause} It needs real numbers of shape (T,) or (series, T).")
    series = np.atleast_2d(array).astype(np.float32 if array.dtype == np.float32 else np.float64)
    names = ["value"] if array.ndim == 1 else [str(j) for j in range(len(series))]
    columns: list[Column] = [pd.Index(values) for values in series]
    return Sheet(names, columns, np.arange(1, array.shape[-1] + 1), ArrayFile(array), only_series=True)


@dataclass(frozen=True)
class ArrayFile:
    array: np.ndarray

    def suits(self, suffix: str) -> bool:
        return suffix == ".npy"

    def rewrite(self, sheet: Sheet, edits: Edits, styles: dict[int, Style]) -> bytes:
        array = self.array.astype(self.array.dtype if self.array.dtype.kind == "f" else float)
        for j, (rows, values) in edits.fills.items():
            np.atleast_2d(array)[j, rows] = values
        return _save(array)


def render(frame: pd.DataFrame) -> bytes:
    """A frame's columns of numbers, laid out as they are read."""
    series = frame.select_dtypes(["number", "bool"], exclude="timedelta").to_numpy(float, na_value=np.nan).T
    if not len(series):
        raise ValueError("An npy file holds only numbers, and this table has none. Use CSV.")
    return _save(np.ascontiguousarray(series[0] if len(series) == 1 else series))


def _save(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()
