"""Text is read whatever its encoding, and goes back byte for byte."""

import pytest

from jaxar._files import write_filled

BODY = "".join(f"2024-01-{day:02};{day % 7},5\r\n" for day in range(2, 30))


@pytest.mark.parametrize(
    ("codec", "mark", "name"),
    [
        *((codec, "", name) for codec in ("utf-8", "cp1252") for name in ("Température (°C)", "Preis €", "µg/m³", "£")),
        *((codec, "\ufeff", "Größe") for codec in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")),
        *((codec, "", "Größe") for codec in ("utf-16-le", "utf-16-be")),
        ("utf-8", "", "平均気温(℃)"),
    ],
)
def test_names_are_read_and_bytes_are_kept(read, tmp_path, codec, mark, name):
    text = f"{mark}date;{name}\r\n2024-01-01;–\r\n{BODY}"
    table = read(text.encode(codec))
    assert list(table.frame) == [name]
    write_filled(table, table.frame.fillna(9.5), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == text.replace("–", "9,5").encode(codec)


@pytest.mark.parametrize(
    ("codec", "name"), [("shift_jis", "降水量の合計"), ("gbk", "收盘价"), ("cp866", "Температура")]
)
@pytest.mark.parametrize("titles", [0, 40])
def test_other_code_pages_keep_their_numbers_and_bytes_until_named(read, tmp_path, codec, name, titles):
    text = f"# {name * 3}\r\n" * titles + f"date;{name}\r\n2024-01-01;\r\n{BODY}"
    table = read(text.encode(codec))
    assert table.frame.iloc[1:3, 0].tolist() == [2.5, 3.5]
    assert any("pass --encoding" in note for note in table.notes)
    write_filled(table, table.frame.fillna(9.5), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == text.replace(";\r", ";9,5\r").encode(codec)
    assert list(read(text.encode(codec), encoding=codec).frame) == [name]


def test_the_flag_overrules_the_guess_and_its_faults_are_named(read):
    assert list(read("t,é\n1,5\n2,6\n".encode(), encoding="cp1252").frame) == ["Ã©"]
    with pytest.raises(ValueError, match="Row 3 is not valid utf-8"):
        read(b"t,y\n1,5\n2,\xa36\n", encoding="utf-8")
    with pytest.raises(ValueError, match="--encoding runes is unknown"):
        read(b"t,y\n1,5\n", encoding="runes")
    with pytest.raises(ValueError, match="not text"):
        read(b"\0\1\2\xd8\xd8\0\0" * 99)
