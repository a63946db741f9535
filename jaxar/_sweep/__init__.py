"""Simulation studies: a config names the cells, and each is simulated, fitted and stored chunk by chunk."""
