"""The search for the best fill. It tries dozens of models once each, and so runs on the host and compiles nothing."""
