"""One table: every common method, on every kind of result."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxar
from jaxar._api.base import BaseResult
from jaxar._cli.main import main

ROWS, LATER = 240, 12
pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")


def table():
    rng = np.random.default_rng(0)
    shocks = rng.standard_t(5, (ROWS + LATER, 3)) @ np.array([[1, 0.8, 0.6], [0, 0.5, 0.3], [0, 0, 0.5]])
    index = pd.date_range("2000", periods=ROWS + LATER, freq="MS")
    whole = pd.DataFrame(20 + signal.lfilter([1], [1, -0.7], shocks, axis=0), index, list("abc"))
    missing = rng.random(whole.shape) < 0.08
    missing[:3], missing[ROWS - 3 :], missing[99:106] = False, False, False
    missing[0, 1], missing[100:105, 1] = True, True
    whole.iloc[149:152], missing[147:154] = whole.iloc[149:152] + np.outer([0, 15, 0], [0, 1, 0]), False
    return whole.mask(missing)


WHOLE = table()
Y, NEW, SPIKE = WHOLE[:ROWS], WHOLE[ROWS:], WHOLE.index[150]
MAKERS = {"Fit": jaxar.fit, "VarFit": jaxar.fit_var, "Auto": jaxar.auto}


@pytest.fixture(scope="module", params=MAKERS)
def result(request):
    return MAKERS[request.param](Y)


def same(one, other, **tolerance):
    np.testing.assert_allclose(np.asarray(one, float), np.asarray(other, float), **{"rtol": 1e-9} | tolerance)


def test_each_common_method_is_written_once_and_has_the_same_arguments(result):
    common = {name: member for name, member in vars(BaseResult).items() if inspect.isfunction(member)}
    wanted = "impute interval sample forecast apply append predict residuals outliers gaps __getitem__ plot save"
    assert set(wanted.split()) <= common.keys()
    for name in wanted.split():
        assert getattr(type(result), name).__code__ is common[name].__code__


def test_impute(result):
    filled = result.impute(edges=True, statistic="median")
    assert filled.notna().all().all()
    same(filled.mask(Y.isna()), Y)
    assert np.isnan(result.impute(edges=False).iloc[0, 1])
    assert np.isnan(result.impute().iloc[0, 1]) != isinstance(result, jaxar.Auto)


def test_interval_and_sample_describe_one_law(result):
    (lower, upper), draws = result.interval(0.8, edges=False), np.array(result.sample(64, edges=False))
    gaps = (Y.isna() & lower.notna()).to_numpy()
    same(lower.mask(Y.isna()), Y)
    # Draws are independent of each other, while the gaps within one need not be.
    shares = ((draws > lower.to_numpy()) & (draws < upper.to_numpy()))[:, gaps].mean(1)
    assert abs(shares.mean() - 0.8) < 4 * shares.std() / len(shares) ** 0.5


@pytest.mark.parametrize("max_gap", [4, "4M"])
def test_max_gap_goes_everywhere(result, max_gap):
    found = result.impute(max_gap=max_gap), *result.interval(max_gap=max_gap), *result.sample(64, max_gap=max_gap)
    for filled in found:
        assert filled["b"].iloc[100:105].isna().all()
        assert filled.iloc[1:].isna().sum().sum() == 5


def test_forecast_and_predict_agree(result):
    forecast, predicted = result.forecast(LATER), result.predict(NEW)
    lower, upper = forecast.interval()
    assert forecast.point.index.equals(NEW.index)
    assert ((lower < forecast.point) & (forecast.point < upper)).all().all()
    if isinstance(result, jaxar.Auto):
        # Its forecasts have a blend of their own, and its predictions that of its fills.
        lower, upper = forecast.interval(0.5)
        assert ((lower < predicted) & (predicted < upper)).iloc[0].all()
    else:
        assert (abs(predicted - forecast.point) / (upper - lower)).iloc[0].max() < 1e-6


def test_a_prediction_uses_nothing_from_its_own_row_on(result):
    changed = NEW.copy()
    changed.iloc[6:] += 3
    before, after = result.predict(NEW), result.predict(changed)
    same(after[:7], before[:7])
    assert (abs(after.iloc[7] - before.iloc[7]) > 0.3).all()


def test_append_keeps_the_models(result):
    longer = result.append(NEW)
    assert type(longer) is type(result)
    assert longer.impute().index.equals(WHOLE.index)
    same((WHOLE - longer.residuals())[ROWS:], result.predict(NEW), rtol=1e-6)


def test_apply_to_the_same_data_gives_the_same_fills(result):
    (lower, upper), again = result.interval(edges=False), result.apply(Y[["c", "a", "b"]])
    apart = abs(again.impute(edges=False)[Y.columns] - result.impute(edges=False)) / (upper - lower)
    assert np.nanmean(apart.where(Y.isna())) < 0.02


def test_refit(result):
    assert result.append(NEW, refit=True).impute().index.equals(WHOLE.index)


def test_residuals(result):
    scores = result.residuals(standardized=True).drop(SPIKE).to_numpy()
    scores = scores[np.isfinite(scores[:, 0]), 0]
    assert len(scores) > 180
    assert abs(scores.mean()) < 4 / len(scores) ** 0.5
    assert abs(scores.std() - 1) < 4 / (2 * len(scores)) ** 0.5
    assert result.residuals().where(Y.isna()).isna().all().all()


def test_outliers(result):
    found = result.outliers(0.001)
    assert found.spike.loc[SPIKE, "b"]
    assert found.spike.sum().sum() <= 3


def test_gaps(result):
    gaps = result.gaps()
    assert list(gaps.columns) == ["series", "start", "end", "length"]
    assert gaps.groupby("series")["length"].sum().to_dict() == Y.isna().sum().to_dict()
    assert gaps.loc[gaps["length"].idxmax()].tolist() == ["b", Y.index[100], Y.index[104], 5]


def test_one_series_is_its_column_of_the_whole(result, tmp_path):
    one = result["b"]
    assert type(one) is type(result)
    pd.testing.assert_series_equal(one.impute(), result.impute()["b"], rtol=1e-6)
    pd.testing.assert_series_equal(one.forecast(LATER).point, result.forecast(LATER).point["b"], rtol=1e-6)
    pd.testing.assert_series_equal(one.residuals(), result.residuals()["b"], rtol=1e-6)
    assert set(one.gaps()["series"]) == {"b"}
    one.save(tmp_path / "one.jaxar")
    same(jaxar.load(tmp_path / "one.jaxar").impute(), one.impute())
    with pytest.raises(KeyError, match="no series 'd'"):
        result["d"]


def test_notes(result):
    assert result.notes == ()
    lacking = Y.drop(Y.index[50])
    (about_the_row,) = jaxar.auto(lacking["a"]).notes
    assert about_the_row in result.apply(lacking).notes


@pytest.mark.parametrize("applied", [False, True])
def test_saving_and_pickling(result, applied, tmp_path):
    result = result.apply(Y[["c", "a", "b"]]) if applied else result
    result.save(tmp_path / "saved.jaxar")
    for copy in jaxar.load(tmp_path / "saved.jaxar"), pickle.loads(pickle.dumps(result)):
        assert type(copy) is type(result)
        same(copy.interval(), result.interval())
        same(copy.forecast(LATER).point, result.forecast(LATER).point)


@pytest.mark.parametrize("kind", ["series", "forecast", "qq", "decomposition", "trace", "density", "acf", "spectrum"])
def test_plots(result, kind):
    if isinstance(result, jaxar.Auto) and kind not in ("series", "forecast", "qq"):
        with pytest.raises(ValueError, match="blends several models"):
            result.plot(kind)
    else:
        first = result.plot(kind, series="b").axes[0]
        assert first.lines
        assert first.get_title("left") == "b"


def test_the_command_forecasts_from_any_saved_result(result, tmp_path):
    result.save(tmp_path / "saved.jaxar")
    assert (
        main(["forecast", str(tmp_path / "saved.jaxar"), "--horizon", str(LATER), "-o", str(tmp_path / "f.csv")]) == 0
    )
    same(pd.read_csv(tmp_path / "f.csv")["forecast"], result.forecast(LATER).point.T.to_numpy().ravel(), rtol=1e-6)
