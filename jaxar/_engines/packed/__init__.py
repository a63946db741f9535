"""The engine of one series whose lags are 1 to p. It packs the windows that touch a gap into rows."""
