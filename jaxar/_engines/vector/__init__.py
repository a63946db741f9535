"""The engine of a system of series."""
