"""A batch that is prepared in blocks, against the same work done series by series."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxar._data.containers import Container
from jaxar._data.data import Data
from jaxar._engines.stationary.schedule import choose_plan
from jaxar._results.scalar import report
from jaxar._runtime import buckets, cores

BATCHES = st.lists(
    st.lists(st.sampled_from([0.0, 1.0, 2.0, np.nan]), max_size=12).map(np.array), min_size=1, max_size=9
)


@pytest.fixture(autouse=True, scope="module")
def _small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cores, "_VALUES_IN_A_BLOCK", 30)
        yield


@given(BATCHES, st.integers(0, 2))
def test_marks_are_counted_within_each_series(series, skipped):
    counts = buckets.count_in_each(series, np.isnan, skipped)
    assert counts.tolist() == [np.isnan(values[skipped:]).sum() for values in series]


@given(BATCHES)
def test_a_tie_between_two_series_is_none(series):
    data = Data(series, Container("array", (len(series),)))
    tied = [place for place, y in enumerate(series) if 4 * (y[1:] == y[:-1]).sum() > np.isfinite(y).sum()]
    others = f" and {len(tied) - 1} more" * (len(tied) > 1)
    expected = [f"In {data.container.describe(place)}{others}" for place in tied[:1]]
    assert [caution.partition(", over")[0] for caution in report.repeats(data, range(len(series)))] == expected


@pytest.mark.parametrize("longest_step", [None, 3, 10_000], ids=["dense", "walking", "one jumps"])
def test_packing_keeps_each_value_at_its_time_under_a_plan_for_all(longest_step):
    rng = np.random.default_rng(0)
    series = [
        np.where(rng.random(length) < 0.3, np.nan, rng.normal(size=length)) for length in rng.integers(0, 60, 120)
    ]
    steps = [rng.integers(1, 3, len(y)) for y in series]
    steps[np.argmax([*map(len, series)])][-20] = longest_step or 1
    positions = longest_step and [step.cumsum() for step in steps]
    ((places, plan, seen),) = buckets.packed(series, positions, 2)
    assert places.tolist() == list(range(120))
    assert plan == choose_plan(seen.values, seen.times, 2, 8)
    assert (plan.steps is None) == (longest_step == 10_000)
    for place, y in enumerate(series):
        kept = np.flatnonzero(np.isfinite(y))
        np.testing.assert_array_equal(seen.values[place], np.r_[y[kept], [np.nan] * (seen.values.shape[1] - len(kept))])
        np.testing.assert_array_equal(seen.times[place, : len(kept)], positions[place][kept] if positions else kept)


def test_series_of_each_kind_get_a_layout_that_holds_them():
    rng = np.random.default_rng(0)
    shares = rng.choice([0.01, 0.02, 0.95], 200, p=[0.45, 0.45, 0.1])
    y = np.where(rng.random((200, 400)) < shares[:, None], np.nan, 1.0)
    y[:, [0, -1]] = 1
    touched = (np.isnan(y[:, 1:]) | np.isnan(y[:, :-1])).sum(1)
    groups = list(buckets.on_grids(list(y), 1, enough=26))
    assert [layout.dense for _, layout, _ in groups] == [False, True]
    for places, layout, seen in groups:
        assert places.tolist() == np.flatnonzero((shares < 0.5) == layout.dense).tolist()
        assert touched[places].max() <= layout.rows < touched[places].max() * 1.125 + 8
        np.testing.assert_array_equal(seen.values[:, :400], y[places])
