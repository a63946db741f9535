"""Autoregressive models for time series with gaps and heavy tails."""
