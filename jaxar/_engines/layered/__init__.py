"""The engine for a changing volatility and for measurement noise, under which something is hidden at every time."""
