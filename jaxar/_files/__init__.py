"""Files: tables and saved fits on disk."""

from jaxar._files.atomic import atomic_path, protect_input
from jaxar._files.reading import read_table
from jaxar._files.tables.table import Table
from jaxar._files.writers.filling import write_filled
from jaxar._files.writers.results import write_frame

__all__ = ["Table", "atomic_path", "protect_input", "read_table", "write_filled", "write_frame"]
