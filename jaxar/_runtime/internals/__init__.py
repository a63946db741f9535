"""All that leans on the internals of JAX, XLA or the C library is here, and serves only to save time or memory.

Where an option or an interface is lacking, a plain way takes over with the same results. docs/internals.md has the
measured gain of each.
"""
