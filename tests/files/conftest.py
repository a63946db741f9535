import pandas as pd
import pytest

from jaxar._files import read_table, write_filled


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, name="in.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def refill(read, tmp_path):
    """The text of a file after its gaps are filled with 9.5, checked to read back as the filled series."""

    def refill(content, *, bounds=False, **options):
        table, out = read(content, "in.txt", **options), tmp_path / "out.txt"
        filled = table.frame.fillna(9.5)
        write_filled(table, filled, out, extra={"lower": filled - 1} if bounds else {})
        back = read_table(out, **options).frame
        pd.testing.assert_frame_equal(
            back[filled.columns] if bounds else back, filled, check_freq=False, check_index_type=False
        )
        return out.read_bytes().decode()

    return refill
