"""The calls for whole batches, and the objects that they return."""
