"""A write that fails names its file, and one that is killed leaves nothing for long."""

import errno
import os
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

from jaxar._cli.main import main
from jaxar._files import atomic_path, write_frame

STALLED = """
import sys
from jaxar._files.atomic import atomic_path
with atomic_path("a.csv") as file, atomic_path("b.zarr", folder=True) as store:
    file.write_text("half"), (store / "0").write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


def test_the_next_write_removes_what_a_killed_one_left_and_spares_a_live_one(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", STALLED], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        write_frame(pd.DataFrame({"y": [1]}), tmp_path / "c.csv")
        assert sum(path.is_file() and path.read_text() == "half" for path in tmp_path.rglob("*")) == 2
        writer.kill()
    write_frame(pd.DataFrame({"y": [1]}), tmp_path / "c.csv")
    assert os.listdir(tmp_path) == ["c.csv"]


def test_a_store_that_cannot_take_its_place_leaves_the_old_one(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "0").write_text("old")
    with (
        pytest.raises(FileNotFoundError, match=r"Cannot write to .*a\.zarr"),
        atomic_path(tmp_path / "a.zarr", True) as new,
    ):
        new.rmdir()
    assert [path.name for path in tmp_path.rglob("*")] == ["a.zarr", "0"]


def test_a_workbook_that_cannot_be_written_is_named(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(openpyxl.Workbook, "save", full)
    for remark, cause in (("a", "No space left"), ("a\x07", "xlsx cannot hold")):
        table = pd.DataFrame({"y": [1, None, 3, 4], "remark": remark})
        table.to_csv("in.csv", index=False)
        assert main(["fill", "in.csv", "-o", "out.xlsx"]) == 2
        assert f"Cannot write to out.xlsx: {cause}" in capsys.readouterr().err
        with pytest.raises((OSError, ValueError), match=f"Cannot write to out.xlsx: {cause}"):
            write_frame(table, "out.xlsx")
    assert os.listdir() == ["in.csv"]
