"""The fit of models of one series as plain data, and what follows from it."""
