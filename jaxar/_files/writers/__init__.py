"""Filled files and tables of results."""
