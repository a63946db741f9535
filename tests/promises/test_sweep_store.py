"""Release 0.1.0 was stopped half-way through half.toml, which left half/. finished.csv is how it went on.

Never write those again: they stand for the sweeps that users have.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxar

HERE = Path(__file__).parent / "sweeps"
ORDER = ["grid", "estimator", "replication"]
# From the Fisher information of one innovation at nu = 3, for 54 values.
STANDARD_ERRORS = np.sqrt(np.array([1.5, 0.375, 6.9, 0.72]) / 54)


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(HERE / "half", tmp_path / "half")


def coordinates(table):
    return np.c_[table["intercept"], table["phi[0]"], np.log(table["sigma2"]), np.log1p(1 / table["nu"])]


def assert_as_recorded(found, name):
    expected = pd.read_csv(HERE / name)
    assert [column for column in found if column in expected] == list(expected)
    found = found[list(expected)].astype(expected.dtypes)
    # The t fits that were still to come are made by today's SAEM, which has other Monte Carlo errors.
    drawn = (expected["estimator"] == "t") & (expected.get("replication", 0) >= 2)
    pd.testing.assert_frame_equal(found[~drawn], expected[~drawn], rtol=1e-6, atol=1e-9)
    if drawn.any():
        assert found["status"].equals(expected["status"])
        apart = coordinates(found[drawn]) - coordinates(expected[drawn])
        assert (np.abs(apart) < 3 * 2**0.5 * 0.05 * STANDARD_ERRORS).all()


def test_a_half_finished_sweep_is_summarised(store):
    result = jaxar.sweep(HERE / "half.toml", store, time_limit=0)
    assert not result.record["complete"]
    assert_as_recorded(result.summary, "half_summary.csv")


def test_a_half_finished_sweep_goes_on_to_the_same_table(store):
    saved = pd.concat(map(pd.read_parquet, sorted(store.glob("chunks/*/*.parquet"))), ignore_index=True)
    result = jaxar.sweep(HERE / "half.toml", store)
    assert result.record["complete"]
    assert [run.get("fits") for run in result.record["runs"]] == [None, len(result.table) - len(saved)]
    kept = saved[ORDER].merge(result.table, on=ORDER, how="left")[list(saved)]
    pd.testing.assert_frame_equal(kept, saved, check_exact=True, check_dtype=False, check_categorical=False)
    assert_as_recorded(result.table, "finished.csv")
    assert_as_recorded(pd.read_parquet(store / "table.parquet"), "finished.csv")


def test_every_key_of_a_config_is_still_known():
    result = jaxar.sweep(HERE / "every_key.toml", time_limit=0)
    assert {"model_error", "log_likelihood", "prediction_error", "density_error", "loc[1]"} <= set(result.table)
    assert {"format", "config", "seed", "complete", "runs"} <= result.record.keys()
