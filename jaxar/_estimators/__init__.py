"""Estimators: pure functions from one series to its parameters."""
