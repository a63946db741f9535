"""The law of the hidden values, with an engine for each kind of model. `protocol.py` says what an engine is."""
