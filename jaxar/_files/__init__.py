"""Files: tables and saved fits on disk."""
