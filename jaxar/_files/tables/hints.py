"""What the user has said about a table."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxar._files.sheet import Sheet


@dataclass(frozen=True)
class Hints:
    """The arguments of `read_table` that decide the columns' roles and the grid."""

    columns: Sequence[str]
    time: str | None
    id: str | None
    dayfirst: bool | None
    across: bool | None
    newest_first: bool
    freq: str | None

    def chosen(self, sheet: Sheet) -> list[int]:
        """The columns that --column names."""
        return list(dict.fromkeys(j for name in self.columns if (j := sheet.find(name)) is not None))

    def time_column(self, sheet: Sheet) -> int | None:
        return _named_column(sheet, self.time, "--time")

    def id_column(self, sheet: Sheet) -> int | None:
        return _named_column(sheet, self.id, "--id")


def _named_column(sheet: Sheet, name: str | None, flag: str) -> int | None:
    return None if name is None or (name == "none" and name not in sheet.names) else sheet.require(name, flag)
