"""Containers, labels, calendars and transforms."""
