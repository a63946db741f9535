"""The text files among the examples that are kept beside the project, against their expected values."""

import json
import unicodedata

import pandas as pd
import pytest

from jaxar._files import read_table, write_filled


def test_each_file_reads_as_expected_and_comes_back_filled(shared, tmp_path):
    expected = json.loads((shared / "files/expected.json").read_text())
    texts = [name for name, want in expected.items() if "series" in want and not name.endswith((".xlsx", ".parquet"))]
    assert len(texts) > 15
    for name in texts:
        want = expected[name]
        na = [flag.removeprefix("--na=") for flag in want["flags"]]
        table = read_table(shared / "files" / name, na=na)
        found = {key: {"observed": own.count(), "sum": pytest.approx(own.sum())} for key, own in table.frame.items()}
        assert found == {unicodedata.normalize("NFC", key): value for key, value in want["series"].items()}, name
        ends = [want[key] for key in ("first_time", "last_time")]
        assert table.frame.index[[0, -1]].tolist() == [pd.Timestamp(t) if isinstance(t, str) else t for t in ends], name
        assert len(table.warnings) == ("second" in name), name

        filled = table.frame.fillna(9.5)
        write_filled(table, filled, tmp_path / name)
        pd.testing.assert_frame_equal(read_table(tmp_path / name, na=na).frame, filled, check_freq=False, obj=name)


@pytest.mark.parametrize("year", [2042, 2104])
def test_the_mistyped_year_is_named(shared, year):
    with pytest.raises(ValueError, match=r"(?i)row 99\b"):
        read_table(shared / f"files/mistyped_year_{year}.csv")


def test_the_sentinel_is_named(shared):
    (warning,) = read_table(shared / "files/uci_minus_200.csv").warnings
    assert warning.startswith("Row 9 ")
    assert "--na=-200" in warning
