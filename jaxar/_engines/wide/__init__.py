"""The engine of one series with covariates, skipped lags or censored values. Its arrays run over time."""
