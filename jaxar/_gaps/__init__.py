"""Gaps: where values are missing, and the Gaussian algebra over them."""
