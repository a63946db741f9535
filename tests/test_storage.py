import dataclasses
import datetime as dt
import json
import zipfile
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxar
from jaxar._api.base import record_of
from jaxar._saved import labels

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")

FORMAT_1 = Path(__file__).parent / "files" / "format1.jaxar"
EM = {"family": "gaussian", "method": "em"}
N = 60
Y = 20 + np.random.default_rng(0).normal(size=(4, N)).cumsum(1) / 2
Y[:, [7, 30]] = np.nan
HOURS = pd.date_range("2024-10-26", periods=N, freq="h", tz="Europe/Berlin", name="when")
DAYS = pd.date_range("2024-01-01", periods=N)


def same(a, b):
    """Equal in type, labels and every bit, all the way down."""
    assert type(a) is type(b)
    if isinstance(a, pd.Index):
        pd.testing.assert_index_equal(a, b, exact=True)
        assert list(map(repr, a)) == list(map(repr, b))
    elif isinstance(a, pd.Series | pd.DataFrame):
        pd.testing.assert_frame_equal(pd.DataFrame(a), pd.DataFrame(b), check_exact=True)
    elif isinstance(a, pl.Series | pl.DataFrame):
        assert a.equals(b)
    elif isinstance(a, list | tuple):
        for own, other in zip(a, b, strict=True):
            same(own, other)
    elif isinstance(a, dict):
        same(sorted(a.items()), sorted(b.items()))
    elif dataclasses.is_dataclass(a):
        # These two say only how the data arrived, and no result of a fit reads them.
        for name in {field.name for field in dataclasses.fields(a)} - {"placed", "whole"}:
            same(getattr(a, name), getattr(b, name))
    else:
        assert_array_equal(a, b, strict=True)


@pytest.fixture
def again(tmp_path):
    def again(fit):
        fit.save(tmp_path / "fit.jaxar")
        loaded = jaxar.load(tmp_path / "fit.jaxar")
        same(
            [record_of(fit), fit.notes],
            [record_of(loaded), loaded.notes],
        )
        return loaded

    return again


CASES = {
    "array": (Y[0], {}),
    "batch": (Y.reshape(2, 1, 2, N), {"seed": 5}),
    "ragged": ([Y[0], Y[1, :40], []], {}),
    "list of Series": ([pd.Series(Y[0], DAYS, name="a"), pd.Series(Y[1], HOURS)], {}),
    "newest first, with holes": (pd.Series(Y[0], HOURS).dropna()[::-1], {"transform": "log"}),
    "table with text": (pd.DataFrame({"t": DAYS, 3: Y[0], None: [*Y[1, 2:], "n/a", dt.time(3)]}), {}),
    "polars": (pl.DataFrame({"a": Y[0], "day": DAYS.date.tolist(), "b": Y[1]}), {}),
    "sparse": (Y[0], {"times": np.r_[5:35, 40:70]}),
    "sparse list": ([Y[0], Y[1, :40]], {"times": [np.r_[5:35, 40:70], np.r_[:40]]}),
}


@pytest.mark.parametrize(("y", "options"), CASES.values(), ids=CASES)
def test_a_loaded_fit_gives_the_same_results(again, y, options):
    fit = jaxar.fit(y, **EM, **options)
    loaded = again(fit)
    assert str(loaded) == str(fit)
    same(loaded.impute(), fit.impute())
    same(loaded.forecast(3).to_frame(), fit.forecast(3).to_frame())


def test_one_series_of_a_batch_keeps_its_random_numbers(again):
    fit = jaxar.fit(pd.DataFrame({"a": Y[0], "b": Y[1]}), **EM, seed=3)["b"]
    same(again(fit).sample(2), fit.sample(2))


def test_constraints_and_differences_are_kept(again):
    fit = jaxar.fit(Y[0], **EM, random_walk=True, intercept=False, fixed={"sigma2": 0.3}, transform="diff")
    assert again(fit).model.innovations.sigma2 == pytest.approx(0.3)


def test_a_selection_keeps_a_model_for_each_series(again):
    choice = jaxar.select([np.diff(Y[0]), Y[1]], 1, family="gaussian", penalty=10)
    assert again(choice.fit).to_frame(inference=False)["order"].tolist() == [0, 1]


ODD = [None, True, 2**70, 1.5, np.nan, -np.inf, "$x", b"\xff", ("a", (1, None)), pd.NA, pd.NaT, Decimal("1.10"), 2j]
ODD += [dt.date(2024, 1, 2), dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin"))]
ODD += [pd.Timestamp("2024-01-01 00:00:00.000000001"), pd.Timedelta("-36h"), pd.Period("2024Q1")]
INDEXES = [
    pd.RangeIndex(3, 30, 9, name=("a", 0)),
    pd.Index([1.5, 2.5], "float32"),
    pd.Index(["a", None, "\N{SNOWMAN}"]),
    pd.Index(ODD, object, tupleize_cols=False),
    pd.Index([1, None], "Int64"),
    pd.Index(DAYS.date, pd.ArrowDtype(pa.date32())),
    HOURS,
    HOURS.tz_convert("-03:30").as_unit("s"),
    pd.period_range("2020Q1", periods=5, freq="Q-MAR"),
    pd.timedelta_range("1s", periods=3, freq="90s"),
    pd.interval_range(0, 3),
    pd.CategoricalIndex(["b", "a"], ["b", "c", "a"], ordered=True),
    pd.MultiIndex.from_product([["a", "b"], HOURS[:2]], names=[1, 0]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_labels_of_every_type_come_back(again, index):
    column = pd.Series(1.0, index)
    again(jaxar.fit([column], **EM, freq="rows"))


def test_a_label_of_an_unknown_type_is_saved_as_text():
    with pytest.warns(jaxar.FitWarning, match="as text"):
        assert labels.write_cell(frozenset()) == "frozenset()"


def test_format_1_opens_for_good():
    """Never write this file again: it stands for the files that users already have."""
    fit = jaxar.load(FORMAT_1)
    table = fit.to_frame(inference=False)
    assert table["status"].to_dict() == {"level": "converged", "remark": "not_numeric"}
    assert_allclose(
        table.loc["level", list(fit.parameter_names)].astype(float),
        [0.031008822, 0.99016565, 0.00037253514, 4.0],
        rtol=1e-6,
    )
    assert repr(fit["level"]) == "<jaxar.Fit: Student-t AR(1) by SAEM, for series 'level' (log)>"
    assert (record_of(fit).options.seed, list(record_of(fit).cohorts[0].spec.known)) == (7, ["nu"])
    data = record_of(fit).data.container.wrap(record_of(fit).data.values, with_text=True)
    assert data.index.equals(HOURS[::-1])
    assert_array_equal(data["level"][::-1], Y[0].round(2))
    assert data["remark"].iloc[0] == "ok"
    assert record_of(fit).data.container.following(1).index[0] == HOURS[-1] + pd.Timedelta("1h")


def edited(path, change):
    with zipfile.ZipFile(FORMAT_1) as old, zipfile.ZipFile(path, "w") as new:
        document = json.loads(old.read("jaxar.json"))
        change(document)
        new.writestr("jaxar.json", json.dumps(document))
        for name in old.namelist()[1:]:
            new.writestr(name, old.read(name))
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: document.update(format=99, data={"npy": "gone"}), "Upgrade jaxar"),
        (lambda document: document.pop("data"), "damaged"),
        (lambda document: document["models"][0].update(order=2), "damaged"),
        (lambda document: document["labels"].update(shape=[3]), "damaged"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        jaxar.load(edited(tmp_path / "fit.jaxar", change))


def test_damage_never_gives_another_fit(tmp_path):
    content, original, path = FORMAT_1.read_bytes(), jaxar.load(FORMAT_1), tmp_path / "fit.jaxar"
    for place in range(50, len(content), 37):
        path.write_bytes(content[:place])
        with pytest.raises(ValueError, match="damaged"):
            jaxar.load(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 16]) + content[place + 1 :])
        try:
            loaded = jaxar.load(path)
        except ValueError:
            continue
        same(record_of(loaded).cohorts, record_of(original).cohorts)


def test_a_foreign_file_is_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", y=Y)
    for path in (tmp_path / "arrays.npz", __file__):
        with pytest.raises(ValueError, match="not a fit that jaxar saved"):
            jaxar.load(path)
