"""Sums over periods, on every kind of result."""

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
from scipy import special

import jaxar
from jaxar._cli.main import main

DAYS = pd.date_range("2024-01-01", periods=91, name="day")
TABLE = pd.DataFrame(oracles.simulate(0, (2, 91), nu=None, missing=0.2)[1].T, DAYS, ["a", "b"])
TABLE.iloc[[0, -1]] = 2.0


def test_a_gaussian_total_has_the_interval_of_dense_algebra():
    fit, gaps = jaxar.fit(TABLE.a, family="gaussian"), TABLE.a.isna().to_numpy()
    table, matrix = fit.totals("MS", 0.8, draws=4000), (np.eye(91) - fit.model.phi[0] * np.eye(91, k=-1))[:, gaps]
    months = (DAYS.month.to_numpy()[gaps] == np.array([[1], [2], [3]])) * 1.0
    spreads = np.sqrt(fit.model.innovations.sigma2 * np.diag(months @ np.linalg.solve(matrix.T @ matrix, months.T)))
    pd.testing.assert_series_equal(table.total, fit.impute().resample("MS").sum(), check_names=False, check_freq=False)
    np.testing.assert_allclose(table.filled, TABLE.a.isna().resample("MS").mean())
    # The standard error of the 90% quantile of 4,000 normal draws is 0.027.
    for reach in (table.upper - table.total, table.total - table.lower):
        np.testing.assert_allclose(reach / spreads, special.ndtri(0.9), atol=4.5 * 0.027)


@pytest.mark.parametrize(
    "make",
    [
        jaxar.auto,
        lambda y: jaxar.fit_var(y, family="gaussian"),
        lambda y: jaxar.fit(y, family="gaussian", transform="log"),
    ],
)
def test_every_result_has_totals_under_each_name(make):
    result = make(TABLE)
    table = result.totals(7)
    assert list(table) == [(name, part) for name in "ab" for part in ("total", "lower", "upper", "filled")]
    assert list(table.index) == list(DAYS[::7])
    for own in (table["b"], result["b"].totals(7)):
        assert ((own.lower < own.total) & (own.total < own.upper)).equals(own.filled > 0)
        np.testing.assert_allclose(own.total, result.impute().b.resample("7D").sum(), rtol=0.02)
    assert result.totals(7, max_gap=0)["b"].total.isna().equals(table["b"].filled > 0)


def test_periods_follow_the_labels_of_any_container():
    expected = jaxar.auto(TABLE).totals("MS")
    assert jaxar.auto(pl.from_pandas(TABLE.reset_index())).totals("MS")["b_upper"].to_list() == list(
        expected["b"].upper
    )
    np.testing.assert_allclose(jaxar.auto(TABLE.set_axis(DAYS.strftime("%Y-%m-%d"))).totals("MS"), expected)
    assert jaxar.auto([TABLE.a[:31], TABLE.b[31:]]).totals("MS")["a"].total.notna().tolist() == [True, False, False]


def test_what_has_no_total_is_refused():
    with pytest.raises(ValueError, match="needs rows labelled with dates"):
        jaxar.auto(TABLE.a.to_numpy()).totals("MS")
    with pytest.raises(ValueError, match="'fortnight' is no frequency"):
        jaxar.auto(TABLE.a).totals("fortnight")
    with pytest.raises(ValueError, match="do not add up"):
        jaxar.auto(TABLE.a, kind="angle").totals(7)
    with pytest.warns(jaxar.FitWarning, match="'a' has no totals"):
        assert jaxar.auto(TABLE, kind={"a": "angle"}).totals(7)["a"].total.isna().all()


def test_the_command_writes_totals(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv")
    assert main(["fill", "in.csv", "--totals", "MS", "-o", "out.csv"]) == 0
    table = pd.read_csv("out.csv", index_col=0)
    assert (list(table)[:2], list(table.index)) == (["a_total", "a_lower"], ["2024-01-01", "2024-02-01", "2024-03-01"])
    np.testing.assert_allclose(table, jaxar.auto(TABLE).totals("MS"), rtol=1e-6)
    assert main(["fill", "in.csv", "--totals", "MS", "--mark"]) == 2
    assert "no --mark" in capsys.readouterr().err
