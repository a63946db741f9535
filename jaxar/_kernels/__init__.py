"""Draws of what is hidden: the Gibbs kernel, the swap move and the particle filter."""
