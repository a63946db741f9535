import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

import jaxar as library
from jaxar._cli.commands import check


def estimates(jaxar, flags=""):
    found = jaxar(f"fit in.csv EM --json {flags}").json["series"][0]["parameters"]
    return found["intercept"], found["phi"][0], found["sigma2"]


def test_fit_reports_what_the_library_finds(jaxar, prices):
    fit = library.fit(prices, family="gaussian", method="em", iterations=500)
    shown = jaxar("fit in.csv EM --iterations 500 -o table.csv")
    assert shown.out == f"{fit}\n"
    assert pd.read_csv("table.csv", index_col="series").loc["price", "phi[0]"] == pytest.approx(fit.model.phi[0])

    record = jaxar("fit in.csv EM --iterations 500 --json").json
    assert list(record) == ["version", "transform", "notes", "series"]
    errors = fit.standard_errors()
    assert record["series"][0] == {
        "name": "price",
        "family": "gaussian",
        "order": 1,
        "lags": [1],
        "terms": [],
        "components": 1,
        "method": "em",
        "status": "converged",
        "message": "converged",
        "parameters": {
            "intercept": fit.model.intercept,
            "phi": list(fit.model.phi),
            "sigma2": fit.model.innovations.sigma2,
        },
        "standard_errors": {
            "intercept": errors.intercept,
            "phi": list(errors.phi),
            "sigma2": errors.innovations.sigma2,
        },
        "converged": True,
        "iterations": fit.iterations,
        "observed": 197,
        "missing": 2,
        "censored": 0,
        "log_likelihood": fit.log_likelihood(),
        "log_likelihood_error": 0,
        "aic": fit.aic(),
        "bic": fit.bic(),
    }


def test_standard_input_and_reader_flags(jaxar, prices, monkeypatch):
    text = prices.to_csv(sep=";", decimal=",", na_rep="-999", date_format="%d/%m/%Y")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode("utf-16"))))
    piped = jaxar("fit - EM --na -999 --day-first --decimal , --time date --column price")
    assert piped.out == jaxar("fit in.csv EM").out


def test_a_failed_series_leaves_the_others_and_sets_the_status(jaxar, prices):
    prices.to_frame().assign(flat=1.0).to_csv("two.csv")
    outcome = jaxar("fit two.csv EM --json --strict", status=3)
    assert jaxar("fit two.csv EM --json", status=0).out == outcome.out
    good, flat = outcome.json["series"]
    assert good["parameters"]["phi"] == pytest.approx([estimates(jaxar)[1]])
    assert (flat["status"], flat["parameters"]["phi"], flat["aic"]) == ("constant", [None], None)
    assert "jaxar: warning: 1 of 2 series could not be fitted" in outcome.err
    assert "FitWarning" not in outcome.err
    assert "constant" in jaxar("fit two.csv EM --column flat", status=2).err


def test_impute_changes_only_the_gaps(jaxar, prices):
    intercept, phi, sigma2 = estimates(jaxar)
    outcome = jaxar("impute in.csv EM -o out.csv --plot out.png")
    before, after = (Path(name).read_text().splitlines() for name in ("in.csv", "out.csv"))
    assert [row - 1 for row in range(201) if before[row] != after[row]] == [20, 90]
    assert "Filled 2 missing values, and left 1" in outcome.err
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")

    table = jaxar("impute in.csv EM --edges --level 0.9 --draws 2").table
    assert list(table)[3:] == ["price_lower", "price_upper", "price_draw1", "price_draw2"]
    assert table.notna().all(axis=None)
    mean = (intercept * (1 - phi) + phi * prices.iloc[[19, 21]].sum()) / (1 + phi**2)
    reach = ndtri(0.95) * np.sqrt(sigma2 / (1 + phi**2))
    assert_allclose(
        table.loc[20, ["price_lower", "price", "price_upper"]].astype(float) - mean,
        [-reach, 0, reach],
        atol=0.01,
    )
    assert np.flatnonzero(table.price_draw1 != table.price_draw2).tolist() == [0, 20, 90]


def test_a_spike_is_ranked_first_and_can_be_replaced(jaxar, prices):
    spiked = prices.copy()
    spiked.iloc[150] += 12
    spiked.to_csv("in.csv")
    first = jaxar("outliers in.csv EM --json").json[0]
    assert (first["date"], first["value"], first["kind"]) == ("2012-07-31", spiked.iloc[150], "spike")
    outcome = jaxar("impute in.csv EM --drop-spikes --spike-level 0.0001")
    assert "1 spike is treated as missing" in outcome.err
    assert outcome.table.price[150] == pytest.approx(prices.iloc[[149, 151]].mean(), abs=0.2)
    assert np.flatnonzero(outcome.table.price != spiked.to_numpy()).tolist() == [0, 20, 90, 150]


def test_forecast_continues_the_dates_also_from_a_saved_fit(jaxar, prices):
    intercept, phi, sigma2 = estimates(jaxar, "--save fit.jaxar")
    flags = "--horizon 2 --quantiles 0.1,0.975 --paths 2"
    outcome = jaxar(f"forecast in.csv EM {flags}")
    table = outcome.table
    assert list(table) == ["date", "forecast", "lower", "upper", "q0.1", "q0.975", "path1", "path2"]
    assert table.date.tolist() == ["2016-09-30", "2016-10-31"]
    first = intercept + phi * prices.iloc[-1]
    assert_allclose(table.forecast, [first, intercept + phi * first])
    assert_allclose(table["q0.1"], table.forecast + ndtri(0.1) * np.sqrt(sigma2 * np.array([1, 1 + phi**2])))
    assert_allclose(table["q0.975"], table.upper)

    assert jaxar(f"forecast fit.jaxar {flags} --quiet").out == outcome.out
    assert_allclose(jaxar("impute fit.jaxar").table.value, jaxar("impute in.csv EM").table.price, atol=0.005)
    assert "is a saved fit" in jaxar("forecast fit.jaxar --order 2", status=2).err


def test_each_id_of_a_long_table_ends_at_its_own_time(jaxar, prices):
    series = {"late": prices.iloc[50:], "early": prices.iloc[1:120] + 100}
    pd.concat(series, names=["id"]).dropna().to_csv("long.csv")
    table = jaxar("forecast long.csv EM --horizon 2 --quantiles 0.5,0.9").table
    assert table.series.tolist() == ["late", "late", "early", "early"]
    assert table.date.tolist() == ["2016-09-30", "2016-10-31", "2010-01-31", "2010-02-28"]
    assert_allclose(table["q0.5"], table.forecast)

    filled = jaxar("impute long.csv EM").table.set_index(["id", "date"]).price
    assert filled.groupby("id").count().to_dict() == {"early": 119, "late": 150}
    between = prices.iloc[[89, 91]].mean()
    assert_allclose(filled.xs("2007-07-31", level="date")[["late", "early"]], [between, between + 100], atol=0.2)


def test_select_lists_the_candidates(jaxar, prices):
    line = "select in.csv --family gaussian --max-order 1 --penalty 7 -o all.csv --save f.jaxar --plot c.svg"
    record = jaxar(f"{line} --json").json
    (series,) = record["series"]
    assert (record["criterion"], series["order"], series["method"]) == ("penalty 7", 1, "exact")
    assert [(own["order"], own["chosen"]) for own in series["candidates"]] == [(0, False), (1, True)]
    assert_allclose(pd.read_csv("all.csv").criterion[1], 7 * 3 - 2 * series["log_likelihood"])
    assert "above the best" in Path("c.svg").read_text()
    assert library.load("f.jaxar").forecast(1).point.index[0] == pd.Timestamp("2016-09-30")


def test_simulate_follows_its_flags(jaxar):
    model = "--family t-mixture --phi -0.5 --weights 0.25,0.75 --loc -10,10 --sigma2 0.01 --nu 50"
    jaxar(f"simulate {model} --length 2000 --series 2 --missing 0.1 -o out.npy --plot out.pdf")
    values = np.load("out.npy")
    assert_array_equal(np.isnan(values).sum(1), [200, 200])
    innovations = values[:, 1:] + 0.5 * values[:, :-1]
    innovations = innovations[~np.isnan(innovations)]
    assert_allclose(np.abs(innovations), 10, atol=0.6)
    assert np.mean(innovations > 0) == pytest.approx(0.75, abs=0.03)


def test_a_real_file_is_filled_as_it_stands(jaxar, shared):
    Path("in.csv").write_bytes((shared / "data" / "presidents.csv").read_bytes())
    table, original = jaxar("impute in.csv EM").table, pd.read_csv("in.csv")
    assert table.value[1:].between(20, 90).all()
    assert table.where(original.notna()).equals(original)


def test_check_passes_on_both_paths_and_fails_for_a_device_that_errs(jaxar, monkeypatch):
    told = jaxar("check --series 8 --order 1").out
    assert "serial" in told
    assert "parallel" in told
    wanted = check._on_a_cpu
    monkeypatch.setattr(check, "_on_a_cpu", lambda y, order: wanted(y, order) + np.array([0, 0.02, 0, 0]))
    assert "Do not rely" in jaxar("check --series 8 --order 1", 3).err
