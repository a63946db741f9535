"""The engine of the exact Gaussian likelihood, which scores the first values too and draws nothing."""
