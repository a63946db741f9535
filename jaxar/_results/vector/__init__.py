"""The fit of a vector model as plain data, and what follows from it."""
