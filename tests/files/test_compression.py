import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pandas as pd
import pytest

from jaxar._files import read_table, write_filled, write_frame
from jaxar._files.formats import compression

TEXT = b"t;y\r\n1;2,5\r\n2;\r\n3;4\r\n"
FILLED = TEXT.replace(b"2;\r", b"2;9,5\r")


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACK = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": lambda data: zipped({"a.csv": data})}
UNPACK = {
    "gz": gzip.decompress,
    "bz2": bz2.decompress,
    "xz": lzma.decompress,
    "zip": lambda data: zipfile.ZipFile(io.BytesIO(data)).read("out.csv"),
}


@pytest.mark.parametrize("kind", PACK)
def test_a_packed_file_is_read_and_written_as_the_name_asks(read, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(PACK[kind](TEXT))))
    for table in (read(PACK[kind](TEXT), f"in.csv.{kind}"), read(PACK[kind](TEXT), "misnamed.csv"), read_table("-")):
        for name in ("out.csv", f"out.csv.{kind}", f"out.{kind}"):
            write_filled(table, table.frame.fillna(9.5), tmp_path / name)
            content = (tmp_path / name).read_bytes()
            assert (UNPACK[kind](content) if name.endswith(kind) else content) == FILLED


@pytest.mark.parametrize("name", ["out.tsv.gz", "out.parquet.xz", "out.xlsx.zip"])
def test_results_are_packed_in_the_format_under_the_wrapper(tmp_path, name):
    write_frame(pd.DataFrame({"y": [1.5, 2.5, 0.5]}), tmp_path / name)
    assert read_table(tmp_path / name).frame["y"].tolist() == [1.5, 2.5, 0.5]


@pytest.mark.parametrize("kind", PACK)
def test_damaged_and_oversized_files_are_refused(read, monkeypatch, kind):
    packed = PACK[kind](TEXT * 100)
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read(packed[:36] + bytes(8) + packed[44:])
    monkeypatch.setattr(compression, "MAX_UNPACKED", 1000)
    with pytest.raises(ValueError, match="more than 1,000 bytes"):
        read(packed)


def test_a_zip_of_several_files(read, tmp_path):
    clutter = {"data/": b"", "__MACOSX/._a.csv": b"\0", "README.txt": b"Hello"}
    table = read(zipped(clutter | {"data/a.csv": TEXT}), "in.zip")
    assert "'data/a.csv'" in table.notes[0]
    with pytest.raises(ValueError, match="other files too"):
        write_filled(table, table.frame, tmp_path / "in.zip", overwrite_input=True)
    both = zipped({"a.csv": TEXT, "b.csv": FILLED})
    with pytest.raises(ValueError, match=r"'a\.csv', 'b\.csv'.*--member"):
        read(both)
    assert read(both, member="b.csv").frame["y"].tolist() == [2.5, 9.5, 4]


def test_a_tar_is_refused(read):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    with pytest.raises(ValueError, match="Unpack it first"):
        read(buffer.getvalue())
