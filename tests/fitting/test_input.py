import os
import subprocess
import sys

import jax
import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest

import jaxar
from jaxar import Status
from jaxar._results.assessment import limits
from jaxar._runtime import workers
from jaxar._runtime.buckets import on_grids

Y = oracles.simulate(0, (4, 300))[1]
DAYS = pd.date_range("2021-03-01", periods=300, name="day")
RNG = np.random.default_rng(0)
BAD = {
    Status.INFINITE: np.r_[Y[0, 1:], np.inf],
    Status.ALL_MISSING: np.full(300, np.nan),
    Status.TOO_SHORT: np.r_[1.0, 3.0, 2.0, np.full(297, np.nan)],
    Status.CONSTANT: np.full(300, 2.5),
    Status.DETERMINISTIC: 5 + 0.1 * np.arange(300),
    Status.TIES: 100 + np.cumsum(RNG.normal(size=300) * (RNG.random(300) < 0.3)),
}


def phi(y, **options):
    return jaxar.fit(y, **options).model.phi


def test_every_container_gives_the_same_numbers():
    whole = np.round(1000 * Y[0])
    wanted, gaps = phi(whole), np.isnan(whole)
    integers = np.nan_to_num(whole).astype(int)
    for y in (
        np.ma.array(integers, mask=gaps),
        [None if gap else int(value) for value, gap in zip(integers, gaps, strict=True)],
        pd.Series(whole, DAYS).astype("Int64"),
        pd.Series(whole, DAYS)[::-1],
        np.where(gaps, pd.NA, integers.astype(object)),
        pl.Series("y", whole, nan_to_null=True).cast(pl.Int32),
        jax.numpy.asarray(whole, "float32"),
        np.r_[np.nan, np.nan, whole, np.nan],
    ):
        np.testing.assert_array_equal(phi(y), wanted)


def test_absent_rows_are_gaps():
    with pytest.warns(jaxar.FitWarning, match="30"):
        fit = jaxar.fit(pd.Series(Y[0], DAYS).dropna())
    np.testing.assert_array_equal(fit.model.phi, phi(Y[0]))
    assert fit.impute().index.equals(DAYS)
    times = np.flatnonzero(~np.isnan(Y[0]))
    np.testing.assert_array_equal(phi(Y[0, times], times=times + 50), fit.model.phi)


def test_batches_keep_their_shape_and_labels():
    wanted = phi(Y)
    np.testing.assert_array_equal(phi(Y.reshape(2, 2, 300)), wanted.reshape(2, 2, 1))
    frame = pd.DataFrame(Y.T, DAYS, list("abcd"))
    for table in (frame, frame.reset_index(), pl.from_pandas(frame.reset_index())):
        fit = jaxar.fit(table)
        np.testing.assert_array_equal(fit.model.phi, wanted)
        filled = fit.impute()
        assert (type(filled), list(filled.columns), filled.shape) == (type(table), list(table.columns), table.shape)
    summary = jaxar.fit(frame).to_frame()
    assert summary.index.tolist() == list("abcd")
    assert summary.loc["c", ["phi[0]", "observed", "missing", "status"]].tolist() == [
        wanted[2, 0],
        270,
        30,
        "converged",
    ]
    assert summary.bic["a"] == pytest.approx(4 * np.log(269) - 2 * summary.log_likelihood["a"])
    assert summary.aic["a"] == pytest.approx(8 - 2 * summary.log_likelihood["a"])
    assert jaxar.fit(frame)["c"].standard_errors().phi[0] == pytest.approx(summary["se_phi[0]"]["c"], rel=1e-6)


def test_a_list_may_differ_in_length():
    fit = jaxar.fit([Y[0], Y[1, :120], pd.Series(Y[2, :200], name="gas"), Y[3]])
    assert [len(series) for series in fit.impute()] == [300, 120, 200, 300]
    assert fit.to_frame(inference=False).index.tolist() == [0, 1, "gas", 3]
    np.testing.assert_allclose(fit.model.phi[[0, 3]], phi(Y)[[0, 3]], rtol=1e-6)


def test_chunking_and_padding_do_not_change_the_answer(monkeypatch):
    y = oracles.simulate(1, (100, 300))[1]
    together = jaxar.fit(y)
    monkeypatch.setattr(workers, "CPU_WIDTH", 8)
    np.testing.assert_allclose(phi(y[:20]), together.model.phi[:20], rtol=1e-6)
    # Series must retire in different rounds of four iterations.
    assert len(set((together.iterations - 1) // 4)) > 2
    np.testing.assert_array_equal(together.trace.phi[np.arange(100), together.iterations], together.model.phi)


def test_a_lone_series_is_compiled_otherwise_and_gets_the_same_answer():
    script = """
import numpy as np
import jaxar
y = np.random.default_rng(0).standard_t(3, (20, 300))
y[:, 5::10] = np.nan
alone, together = jaxar.fit(y[0]), jaxar.fit(y)[0]
assert alone.iterations == together.iterations
# The score beside gaps has single precision, so the two may differ by its rounding times a standard error.
errors, rounding = alone.standard_errors(), np.finfo("f").eps
assert np.abs(alone.trace.phi - together.trace.phi[: alone.iterations + 1]).max() < rounding * errors.phi[0]
assert abs(alone.model.innovations.nu - together.model.innovations.nu) < 10 * rounding * errors.innovations.nu
"""
    # The suite's own flags would choose the same code emitters for both.
    environment = os.environ | {"XLA_FLAGS": "--xla_backend_optimization_level=0"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr


def test_series_of_many_lengths_share_a_few_shapes():
    rng = np.random.default_rng(2)
    series = [oracles.simulate(3, int(length), missing=rng.uniform(0, 0.4))[1] for length in rng.uniform(100, 2000, 50)]
    shapes = {(seen.values.shape, layout) for y in series for _, layout, seen in on_grids([y], 1, enough=26)}
    assert len(shapes) == 2


@pytest.mark.parametrize("status", BAD, ids=lambda status: status.name)
def test_one_bad_series_is_an_error_that_names_it_and_the_cause(status):
    with pytest.raises(ValueError, match="series 'pump'") as error:
        jaxar.fit(pd.Series(BAD[status], name="pump"))
    assert status.message in str(error.value)


@pytest.mark.parametrize("method", ["exact", "em", "ratio"])
def test_a_straight_line_is_refused_by_the_gaussian_methods_too(method):
    with pytest.raises(ValueError, match="exact linear recursion"):
        jaxar.fit(BAD[Status.DETERMINISTIC] + 0 * Y[0], family="gaussian", method=method)


@pytest.mark.parametrize("y", [[1.0, "2,5", 3.0], np.array(["1", "2"]), np.ones(9, complex), DAYS.to_numpy()])
def test_text_is_not_a_number(y):
    with pytest.raises(ValueError, match=r"not real numbers.*position"):
        jaxar.fit(y)


def test_bad_series_in_a_batch_harm_no_others():
    frame = pd.DataFrame({"good": Y[0], **{status.name: y for status, y in BAD.items()}, "note": "ok"})
    with pytest.warns(jaxar.FitWarning, match="7 of 8 series") as caught:
        fit = jaxar.fit(frame)
    assert len(caught) == 1
    assert fit.status.tolist() == [Status.CONVERGED, *BAD, Status.NOT_NUMERIC]
    np.testing.assert_allclose(fit.model.phi[0], phi(Y[0]), rtol=1e-6)
    assert np.isnan(oracles.vector(fit.model)[1:]).all()
    assert np.isnan(fit.log_likelihood()[1:]).all()
    pd.testing.assert_frame_equal(fit.impute().iloc[:, 1:], frame.iloc[:, 1:])
    assert "all values are missing" in str(fit)


def test_a_transposed_batch_gets_a_hint():
    with pytest.warns(jaxar.FitWarning, match="transposed"):
        jaxar.fit(Y.T[:12, :3])


def test_stale_values_short_of_a_collapse_get_a_caution():
    with pytest.warns(jaxar.FitWarning, match="repeat the one before"):
        jaxar.fit(np.round(oracles.simulate(4, 300, sigma=0.7, nu=5, phi=(0.3,))[1]))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[0], {"order": -1}, "order must lie"),
        (Y[0], {"order": 101}, "between 0 and 100"),
        (Y[0], {"order": 1.5}, "whole number"),
        (Y[0], {"family": "normal"}, "family must be one of"),
        (Y[0], {"method": "em"}, "is fitted by 'saem'"),
        (Y[0], {"fixed": {"df": 4}}, "can fix"),
        (Y[0], {"fixed": {"nu": -4}}, "positive"),
        (Y[0], {"components": 2}, "t-mixture"),
        (Y[0], {"order": 0, "random_walk": True}, "at least 1"),
        (Y[0], {"init": jaxar.AR(0.0, [0.5], jaxar.Gaussian(1.0))}, "init must be"),
        (Y[0], {"seed": -1}, "seed"),
        (Y[0], {"times": np.zeros(300, int)}, "increase strictly"),
        (Y[0] - 2, {"transform": "log"}, "zero or negative.*position"),
        ([], {}, "empty"),
        ("prices.csv", {}, "command line"),
        (np.broadcast_to(1.0, (10**6, 10**6)), {}, "the limit is"),
    ],
)
def test_wrong_calls_are_refused(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxar.fit(y, **options)


def test_results_are_float64_and_no_global_setting_changes():
    script = """
import jax, numpy as np
before = dict(jax.config.values)
import jaxar
y = 1e9 + np.random.default_rng(0).standard_t(3, 300)
y[5::10] = np.nan
fit = jaxar.fit(y, progress=True)
assert fit.model.phi.dtype == np.float64 and abs(fit.model.mean() - 1e9) < 0.5
assert jax.config.values.items() >= before.items() and jax.numpy.ones(1).dtype == np.float32
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | {"JAX_ENABLE_X64": "0"}
    )
    assert done.returncode == 0, done.stderr
    assert "fitting" in done.stderr


def test_tables_of_results_name_every_batch_axis():
    options = {"family": "gaussian", "method": "em"}
    table = jaxar.fit(Y.reshape(2, 2, 300), **options).forecast(2).to_frame()
    assert (table.index.names, table.index[-1]) == (["series0", "series1", "time"], (1, 1, 301))
    named = [pd.Series(y, name=name) for y, name in zip(Y, [("a", 1), None, "c", 7], strict=True)]
    other = jaxar.fit(named, **options).forecast(2).to_frame()
    assert other.index.get_level_values("series")[::2].tolist() == [("a", 1), 1, "c", 7]
    np.testing.assert_array_equal(other, table)


def test_an_interval_for_nu_can_reach_the_gaussian():
    lower, upper = limits(("nu", "nu"), np.array([3.0, 30.0]), 1.96 * np.array([0.01, 40.0]))
    assert (lower[0], upper[0]) == pytest.approx((3 - 0.0196, 3 + 0.0196), abs=2e-4)
    assert (2 < lower[1] < 30, upper[1]) == (True, np.inf)
