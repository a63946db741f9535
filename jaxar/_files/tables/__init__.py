"""From a grid of cells to a table: its header, the roles of its columns, its times and its numbers."""
