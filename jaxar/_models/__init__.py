"""Models: the autoregression, its innovation families, simulation and second-order theory."""
