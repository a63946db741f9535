"""From bytes to a grid of cells, and back with edits: one file a format."""
