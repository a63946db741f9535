"""Chunks, devices and compiled programs. Nothing here knows any statistics."""
