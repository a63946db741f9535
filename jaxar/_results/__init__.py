"""A fit as plain data, and all that is worked out from it."""
