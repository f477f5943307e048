"""Carrying out one run: in memory, or into a file with checkpoints."""
