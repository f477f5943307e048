"""The release and its file format. `numerics_version` in case/identity.py is for the numbers."""

__version__ = "0.3.0"

# Raise when run files, checkpoints or study plans change shape, and keep reading the old ones.
FORMAT_VERSION = 2
