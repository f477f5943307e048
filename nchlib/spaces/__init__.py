"""The stored time levels of a run, and the solves from which time schemes are built."""
