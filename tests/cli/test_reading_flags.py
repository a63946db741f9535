"""What the fill command skips, and what it says that it left."""

from pathlib import Path

import numpy as np

VALUES = np.random.default_rng(0).normal(size=28).round(2)
ROWS = [f"2024-02-{day:02},{value},7:{day + 10}" for day, value in enumerate(VALUES, 1)]


def test_skip_rows_takes_a_count_and_ranges(jaxar):
    text = "\n".join(['"a stray quote', "1,2,3,4", "date,y,sleep", *ROWS[:5], "2024-02-05,oops", *ROWS[5:], ""])
    Path("in.csv").write_text(text)
    assert jaxar("fill in.csv --skip-rows 2 --skip-rows 9-9").out == text
    assert "Row 9" in jaxar("fill in.csv --skip-rows 2", 2).err


def test_a_column_that_keeps_its_gaps_is_named(jaxar):
    Path("in.csv").write_text("\n".join(["date,y,sleep", *ROWS[:9], "2024-02-10,,", *ROWS[10:], ""]))
    done = jaxar("fill in.csv")
    assert "warning: The gaps stay in 'sleep'" in done.err
    assert done.table.isna().sum().tolist() == [0, 0, 1]
