"""Fitting: check input, bucket shapes, chunk, shard and label results."""
