"""The table, the summary and the output folder."""

import json
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxar
from jaxar._runtime import programs
from jaxar._runtime.workers import Purpose, Workers, key_data
from jaxar._sweep.config import Config
from jaxar._sweep.series import simulated

# At the shorter length, the three gaps leave too few values to fit.
CONFIG = {
    "seed": 7,
    "replications": 8,
    "chunk": 4,
    "lengths": [5, 60],
    "measures": ["model_error", "log_likelihood"],
    "models": {"name": "=1+1", "intercept": 1, "phi": [0.3], "sigma2": 2},
    "gaps": {"kind": "positions", "positions": [1, 2, 3]},
    "estimators": [
        {"name": "order", "family": "gaussian", "max_order": 1, "order": [0, 1]},
        {"name": "selected", "family": "gaussian", "max_order": 1, "penalty": 5},
    ],
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return jaxar.sweep(CONFIG, folder), folder


@pytest.fixture
def result(finished):
    return finished[0]


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[1], tmp_path / "copy")


def fits(result, estimator):
    return result.table[(result.table["size"] == 60) & (result.table.estimator == estimator)]


def test_the_rows_describe_the_simulated_series(result):
    keys = key_data(7, np.arange(4), Purpose.SIMULATION)
    series = jax.device_get(simulated(Workers.of(), Config.of(CONFIG).cells[1].scenario, 512, keys).values)
    white, first = fits(result, "order order=0"), fits(result, "order order=1")
    np.testing.assert_allclose(white.intercept[:4], np.nanmean(series, 1))
    np.testing.assert_allclose(white.sigma2[:4], np.nanvar(series, 1))
    for y, (_, row) in zip(series, first.iterrows(), strict=False):
        times, phi = np.flatnonzero(~np.isnan(y)), row["phi[0]"]
        covariance = row.sigma2 * phi ** np.abs(times[:, None] - times) / (1 - phi**2)
        law = stats.multivariate_normal(np.full(57, row.intercept / (1 - phi)), covariance)
        assert row.log_likelihood == pytest.approx(law.logpdf(y[times]))
        assert row.model_error == pytest.approx(57 * (phi - 0.3) ** 2 / (1 - 0.3**2))


def test_selection_takes_the_order_that_pays_its_penalty(result):
    white, first = (fits(result, f"order order={order}").log_likelihood.to_numpy() for order in (0, 1))
    selected = fits(result, "selected")
    assert set(selected.order) == {0, 1}
    np.testing.assert_array_equal(selected.order, 2 * (first - white) > 5)
    np.testing.assert_array_equal(selected.log_likelihood, np.where(selected.order, first, white))


def test_the_summary_is_that_of_the_table(result):
    row = result.summary.set_index(["size", "estimator", "quantity"]).loc[60, "order order=1", "sigma2"]
    errors = fits(result, "order order=1").sigma2 - 2
    expected = [2, errors.mean(), errors.std(), errors.sem(), (errors**2).mean(), (errors**2).sem(), 8, 0, 8]
    names = ["truth", "bias", "sd", "se", "mse", "mse_se", "fits", "failed", "used"]
    assert list(row[names]) == pytest.approx(expected)


def test_failures_are_kept_and_counted(result):
    short = result.table[(result.table["size"] == 5) & (result.table.estimator == "order order=1")]
    assert list(short.status) == ["too_short"] * 8
    assert short[["phi[0]", "model_error", "log_likelihood"]].isna().all(axis=None)
    row = result.summary.set_index(["size", "estimator", "quantity"]).loc[5, "order order=1", "phi[0]"]
    assert list(row[["fits", "failed", "used"]]) == [8, 8, 0]
    assert np.isnan(row.mse)


def test_the_folder_holds_the_results_and_their_record(result, folder):
    pd.testing.assert_frame_equal(pd.read_parquet(folder / "table.parquet"), jaxar.sweep(CONFIG).table)
    pd.testing.assert_frame_equal(pd.read_parquet(folder / "summary.parquet"), result.summary)
    assert set(result.table.model) == {"=1+1"}
    record = json.loads((folder / "record.json").read_text())
    assert record == result.record
    assert (record["format"], record["seed"], record["complete"]) == (1, 7, True)
    assert record["config"] | {"chunk": 4} == CONFIG
    (run,) = record["runs"]
    assert (run["fits"], run["versions"]["jax"]) == (48, jax.__version__)
    assert sum(run["devices"].values()) == jax.device_count()


def test_only_what_is_lacking_is_fitted(result, folder):
    (folder / "chunks" / "1" / "4-8.parquet").unlink()
    stopped = jaxar.sweep(CONFIG, folder, time_limit=0)
    assert not stopped.record["complete"]
    assert stopped.summary.groupby("size").fits.max().to_dict() == {5: 8, 60: 4}
    resumed = jaxar.sweep(CONFIG | {"chunk": 100}, folder)
    assert [run["fits"] for run in resumed.record["runs"]] == [48, 0, 12]
    pd.testing.assert_frame_equal(resumed.table, result.table)


@pytest.mark.parametrize("change", [{"seed": 8}, {"lengths": [5, 61]}])
def test_a_changed_config_is_refused(result, folder, change):
    with pytest.raises(ValueError, match=f"differs in {next(iter(change))}"):
        jaxar.sweep(CONFIG | change, folder)
    assert json.loads((folder / "record.json").read_text()) == result.record


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("record.json", '{"format": 2}', "has format 2"),
        ("record.json", "{", "not the record of a sweep"),
        ("chunks/0/0-4.parquet", "cut short", "is damaged"),
    ],
)
def test_a_folder_that_cannot_be_read_is_refused(folder, file, text, message):
    (folder / file).write_text(text)
    with pytest.raises(ValueError, match=message):
        jaxar.sweep(CONFIG, folder)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "table.parquet").write_text("mine")
    with pytest.raises(ValueError, match="holds no sweep"):
        jaxar.sweep(CONFIG, tmp_path)
    assert (tmp_path / "table.parquet").read_text() == "mine"


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_without_x64_a_sweep_prepares_its_programs_in_double_precision_alone(monkeypatch):
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    models = {"family": "gaussian", "phi": [0.5], "sigma2": 1}
    config = {"replications": 4, "lengths": 50, "models": models, "estimators": {"family": "gaussian", "method": "em"}}
    with jax.enable_x64(False):
        assert (jaxar.sweep(config).summary.failed == 0).all()
    assert {dtype.name for *_, leaves in programs._kept for _, dtype in leaves if dtype.kind == "f"} == {"float64"}
