"""Fits that release 0.1.0 saved open for good. Never write them again: they stand for the files that users have.

fits/expected.json holds the call that made each, and what that release gave for it.
"""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxar

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")

FOLDER = Path(__file__).parent / "fits"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def plain(result):
    """A result's type, labels and numbers, as one flat list."""
    if isinstance(result, list | tuple):
        return [type(result).__name__, *(item for own in result for item in plain(own))]
    if isinstance(result, pl.DataFrame):
        return ["polars", *plain(result.to_pandas())]
    if isinstance(result, pd.Series | pd.DataFrame):
        table = pd.DataFrame(result)
        ends = map(str, [*table.columns, *table.index.names, *table.index[[0, -1]]])
        return [type(result).__name__, *ends, *plain(table.to_numpy())]
    values = [None if pd.isna(own) else own for own in np.ravel(result).tolist()]
    return [str(np.shape(result)), *(own if isinstance(own, int | float | None) else str(own) for own in values)]


def described(fit, name):
    """Only results without Monte Carlo error, which later releases may draw differently."""
    match name:
        case "model":
            return [type(fit.model.innovations).__name__, *plain(jax.tree.leaves(fit.model))]
        case "progress":
            start = np.asarray(fit.trace.phi)[..., 0, :]
            return [repr(fit), *fit.parameter_names, *plain([fit.status, fit.converged, fit.iterations, start])]
        case "forecast":
            forecast = fit.forecast(2)
            return [forecast.horizon, *plain(forecast.point)]
    return plain(getattr(fit, name)())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_gives_what_it_gave(name):
    fit = jaxar.load(FOLDER / f"{name}.jaxar")
    for result, expected in EXPECTED[name]["gives"].items():
        close = [pytest.approx(own, rel=1e-8, abs=1e-10) if isinstance(own, float) else own for own in expected]
        assert described(fit, result) == close, result


@pytest.mark.parametrize("name", ["auto", "vector", "applied"])
def test_what_bbb8793_saved_gives_what_it_gave_and_serves_new_data(name):
    folder = Path(__file__).parent / "bbb8793"
    result, expected = jaxar.load(folder / f"{name}.jaxar"), json.loads((folder / "expected.json").read_text())[name]
    filled, (lower, upper) = result.impute(edges=True), result.interval(edges=True)
    gaps = (lower < upper).to_numpy()
    np.testing.assert_allclose(filled.to_numpy()[gaps], expected["impute"], rtol=1e-8)
    np.testing.assert_allclose(upper.to_numpy()[gaps], expected["upper"], rtol=1e-8)
    np.testing.assert_allclose(result.forecast(2).point, expected["forecast"], rtol=1e-8)
    # That release also listed seasons that it did not use.
    assert (
        not expected["text"] or len({re.sub("Seasons: .*", "", text) for text in (expected["text"], str(result))}) == 1
    )
    assert result.apply(filled.mask(gaps)).impute(edges=True).notna().all().all()
