import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxar._files import atomic_path, read_table, write_filled


@pytest.fixture
def fill(read, tmp_path):
    """The bytes of a file after every gap in it is filled with 9.5."""

    def fill(content, *, to="out.csv", bounds=False, **options):
        table = read(content, **options)
        filled = table.frame.fillna(9.5)
        write_filled(table, filled, tmp_path / to, extra={"lower": filled - 1} if bounds else {})
        return (tmp_path / to).read_bytes()

    return fill


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            'Title\r\n\r\nt,y,note\r\n1, 1.50 ,"a,\r\nb"\r\n2,NA,"=1+1"\r\n4,1e0,007\r\n\r\nBy us',
            'Title\r\n\r\nt,y,note\r\n1, 1.50 ,"a,\r\nb"\r\n2,9.5,"=1+1"\r\n3,9.5,\r\n4,1e0,007\r\n\r\nBy us',
        ),
        (
            "Datum;Wert\n16.01.2024;1.234,50\n13.01.2024;2\n12.01.2024;-\n",
            "Datum;Wert\n16.01.2024;1.234,50\n15.01.2024;9,5\n14.01.2024;9,5\n13.01.2024;2\n12.01.2024;9,5\n",
        ),
        ("y\n1.0\n\n3\n", "y\n1.0\n9.5\n3\n"),
        ("y\n1,25\n\n3", "y\n1,25\n9,5\n3"),
        ('t,y\n1,"1,25"\n2\n3,4\n', 't,y\n1,"1,25"\n2,"9,5"\n3,4\n'),
        ("t,y\n1,5%\n2,\n3,4%\n", "t,y\n1,5%\n2,9.5%\n3,4%\n"),
        ("t y\n1   5\n2  NA\n4   1\n", "t y\n1   5\n2 9.5\n3 9.5\n4   1\n"),
        ("t;y\n1945;1\n1945,25;2\n1945,75;4\n", "t;y\n1945;1\n1945,25;2\n1945,5;9,5\n1945,75;4\n"),
        (
            "year,month,y\n2023,Nov,1\n2023,Dec,2\n2024,Feb,4\n",
            "year,month,y\n2023,Nov,1\n2023,Dec,2\n2024,Jan,9.5\n2024,Feb,4\n",
        ),
        (
            "date,hour,y\n2024-01-01,22,1\n2024-01-01,23,2\n2024-01-02,1,4\n",
            "date,hour,y\n2024-01-01,22,1\n2024-01-01,23,2\n2024-01-02,0,9.5\n2024-01-02,1,4\n",
        ),
        (
            "id,t,y\n007,1,1\n007,3,3\n08,2,\n08,3,5\n08,4,6\n",
            "id,t,y\n007,1,1\n007,2,9.5\n007,3,3\n08,2,9.5\n08,3,5\n08,4,6\n",
        ),
        (
            "id,t,y\na,1,1\nb,1,2\nb,2,3\na,3,4\nb,3,5\n",
            "id,t,y\na,1,1\nb,1,2\nb,2,3\na,2,9.5\na,3,4\nb,3,5\n",
        ),
    ],
)
def test_only_the_gaps_change(fill, before, after):
    assert fill(before).decode() == after


@pytest.mark.parametrize(
    ("form", "freq"),
    [
        ("%Y-%m-%d", "D"),
        ("%Y%m%d", "D"),
        ("%d/%m/%y", "D"),
        ("%d-%b-%Y", "D"),
        ("%A, %B %d, %Y", "D"),
        ("%Y年%m月%d日", "D"),
        ("%m/%d/%Y %I:%M %p", "h"),
        ("%Y-%m-%dT%H:%M:%SZ", "h"),
        ("%Y-%m-%d %H:%M+05:30", "h"),
        ("%Y%m%d%H%M", "h"),
        ("%Y-%m-%d %H:%M:%S.%f", "250ms"),
        ("%H:%M:%S", "h"),
        ("%Y-%m", "MS"),
        ("%YM%m", "MS"),
        ("%b-%y", "MS"),
        ("%Y%m", "MS"),
        ("%G-W%V", "W-MON"),
        ("%YQ%q", "Q"),
    ],
)
def test_new_rows_spell_their_times_like_the_others(fill, form, freq):
    make = pd.period_range if freq == "Q" else pd.date_range
    rows = [
        f'"{t}",9.5\n' if "," in t else f"{t},9.5\n" for t in make("2019-12-27", periods=30, freq=freq).strftime(form)
    ]
    kept = [row for i, row in enumerate(rows) if i not in (1, 5, 12, 13, 24)]
    assert fill("date,y\n" + "".join(kept)).decode() == "date,y\n" + "".join(rows)


def test_unpadded_dates_and_changing_offsets(fill):
    assert b"\n2/1/2024,9.5\n" in fill("date,y\n1/30/2024,1\n1/31/2024,2\n2/2/2024,4\n")
    text = "time,y\n2024-10-27T02:00+02:00,1\n2024-10-27T02:00+01:00,2\n2024-10-27T04:00+01:00,4\n"
    assert b"\n2024-10-27T03:00+01:00,9.5\n" in fill(text)


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "cp1252", "cp1251", "shift_jis"])
def test_the_encoding_is_kept(fill, codec):
    name = {"cp1251": "цена", "shift_jis": "価格"}.get(codec, "Größe")
    assert fill(f"t,{name}\n1,5\n2,\n".encode(codec)) == f"t,{name}\n1,5\n2,9.5\n".encode(codec)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("t;y\n1;2,5\n2;\n", "t;y;y_lower\n1;2,5;1,5\n2;9,5;8,5\n"),
        ("y\n2.5\n\n3\n", "y,y_lower\n2.5,1.5\n9.5,8.5\n3,2.0\n"),
        (
            "id,t,y\na,1,2\na,2,\nb,1,3\nb,2,4\n",
            "id,t,y,y_lower\na,1,2,1.0\na,2,9.5,8.5\nb,1,3,2.0\nb,2,4,3.0\n",
        ),
    ],
)
def test_extra_columns(fill, before, after):
    assert fill(before, bounds=True).decode() == after


def test_unchosen_columns_and_unfilled_gaps_stay(read, capsys):
    table = read("t,a,b\n1,NA,NA\n2,-999,1\n3,5,NA\n", columns=["a"], na=["-999"])
    write_filled(table, pd.DataFrame({"a": [np.nan, 4.0, 0.0]}), None)
    assert capsys.readouterr().out == "t,a,b\n1,NA,NA\n2,4.0,1\n3,5,NA\n"


def test_another_extension_converts(fill):
    text = "Titel\nDatum;Wert;Code\n13.01.2024;1.234,5;007\n14.01.2024;2;010\n16.01.2024;1;011\n"
    assert fill(text, to="out.tsv", columns=["Wert"]).decode().splitlines() == [
        "Datum\tWert\tCode",
        "2024-01-13\t1234.5\t007",
        "2024-01-14\t2.0\t010",
        "2024-01-15\t9.5\t",
        "2024-01-16\t1.0\t011",
    ]


@given(st.sets(st.tuples(st.sampled_from("abc"), st.integers(2, 9))), st.randoms())
def test_a_filled_long_table_reads_back_as_it_was_filled(tmp_path_factory, absent, random):
    path = tmp_path_factory.getbasetemp() / "long.csv"
    rows = [f"{k},{t},{t * ord(k)}\n" for k in "abc" for t in range(11) if (k, t) not in absent]
    random.shuffle(rows)
    path.write_text("id,t,y\n" + "".join(rows))
    table = read_table(path, freq=1)
    filled = table.frame.fillna(1 / 3)
    write_filled(table, filled, path, overwrite_input=True)
    pd.testing.assert_frame_equal(read_table(path).frame, filled)
    assert [row for row in path.read_text().splitlines(keepends=True)[1:] if "." not in row] == rows


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_the_input_is_safe_under_any_name(read, tmp_path, link):
    table, source = read("y\n1\n\n3\n"), tmp_path / "in.csv"
    destination = tmp_path / "alias.csv" if link else source
    if link:
        link(source, destination)
    with pytest.raises(ValueError, match="--overwrite"):
        write_filled(table, table.frame.fillna(2), destination)
    assert source.read_text() == "y\n1\n\n3\n"
    write_filled(table, table.frame.fillna(2), destination, overwrite_input=True)
    assert destination.read_text() == "y\n1\n2.0\n3\n"


def test_a_failed_write_leaves_nothing_and_a_good_one_keeps_permissions(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    path.chmod(0o600)

    def write(text, *, fail):
        with atomic_path(path) as temporary:
            temporary.write_text(text)
            if fail:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write("half", fail=True)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
    write("new", fail=False)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)
