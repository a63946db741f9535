"""Inference: what a model says about one series."""
