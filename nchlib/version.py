"""The three things that can change between releases, each with its own number."""

__version__ = "0.1.0"

# Raise when a run's numbers change, so that workflows rerun.
NUMERICS_VERSION = 1

# Raise when run files, checkpoints or study plans change shape, and keep reading the old ones.
FORMAT_VERSION = 1
