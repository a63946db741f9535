"""Where chunks are kept: in memory, or in a folder from which a sweep can resume."""

import contextlib
import json
import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

FORMAT = 1

RunLog = dict[str, Any]


class Memory:
    def __init__(self, schema: pa.Schema) -> None:
        self._empty = schema.empty_table()
        self._chunks: dict[int, list[pa.Table]] = defaultdict(list)

    def add(self, cell: int, start: int, stop: int, rows: pa.Table) -> None:
        self._chunks[cell].append(rows)

    def chunks(self, cell: int) -> Iterator[pa.Table]:
        return iter(self._chunks[cell])

    def table(self) -> pa.Table:
        chunks = (rows for cell in sorted(self._chunks) for rows in self.chunks(cell))
        return pa.concat_tables([self._empty, *chunks])


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()

    def open(self, record: RunLog) -> RunLog:
        """The record, with the earlier runs of the same sweep before this one."""
        if (self.path / "record.json").exists():
            record = record | {"runs": self._earlier_runs(record) + record["runs"]}
        elif self.path.exists() and (not self.path.is_dir() or any(self.path.glob("[!.]*"))):
            raise ValueError(f"{self.path} is in use and holds no sweep; choose a new or empty folder")
        self.write_record(record)
        return record

    def _earlier_runs(self, record: RunLog) -> list[RunLog]:
        try:
            old = json.loads((self.path / "record.json").read_text("utf-8"))
            if old["format"] != FORMAT:
                raise ValueError(f"{self.path} has format {old['format']!r}, and this jaxar reads {FORMAT}")
            then, now, runs = dict(old["config"]), record["config"], list(old["runs"])
        except (json.JSONDecodeError, UnicodeError, LookupError, TypeError):
            raise ValueError(f"{self.path / 'record.json'} is not the record of a sweep") from None
        # The order of keys counts within an entry, where it decides the order of the cells.
        changed = [key for key in then | now if json.dumps(then.get(key)) != json.dumps(now.get(key))]
        if changed:
            raise ValueError(
                f"{self.path} holds a sweep whose config differs in {', '.join(changed)}; use another folder"
            )
        return runs

    def write_record(self, record: RunLog) -> None:
        with _replacing(self.path / "record.json") as draft:
            draft.write_text(json.dumps(record, indent=2) + "\n", "utf-8")

    def add(self, cell: int, start: int, stop: int, rows: pa.Table) -> None:
        with _replacing(self._chunk(cell, start, stop)) as draft:
            pq.write_table(rows, draft)

    def _chunk(self, cell: int, start: int, stop: int) -> Path:
        return self.path / "chunks" / str(cell) / f"{start}-{stop}.parquet"

    def _spans(self, cell: int) -> Iterator[tuple[int, int]]:
        """The (start, stop) of a cell's chunks that follow on from one another, so that no replication counts twice."""
        files = sorted(self._chunk(cell, 0, 0).parent.glob("[0-9]*-*[0-9].parquet"))
        stops, start = {int(a): int(b) for a, b in (file.stem.split("-") for file in files)}, 0
        while stops.get(start, start) > start:
            yield start, stops[start]
            start = stops[start]

    def done(self, cell: int) -> int:
        return max((stop for _, stop in self._spans(cell)), default=0)

    def chunks(self, cell: int) -> Iterator[pa.Table]:
        for span in self._spans(cell):
            try:
                yield _read(self._chunk(cell, *span))
            except pa.ArrowInvalid:
                raise ValueError(f"{self._chunk(cell, *span)} is damaged; delete it and run again") from None

    def finish(self, record: RunLog, schema: pa.Schema, cells: int, summary: pa.Table) -> None:
        with _replacing(self.path / "table.parquet") as draft, pq.ParquetWriter(draft, schema) as writer:
            for cell in range(cells):
                for rows in self.chunks(cell):
                    writer.write_table(rows)
        with _replacing(self.path / "summary.parquet") as draft:
            pq.write_table(summary, draft)
        self.write_record(record)

    def table(self) -> pa.Table:
        return _read(self.path / "table.parquet")


def _read(path: Path) -> pa.Table:
    with pq.ParquetFile(path) as file:
        return file.read()


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Yield a draft that then replaces `path`, so a file appears whole or not at all, whenever the process dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
