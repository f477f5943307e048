"""The equation that a case poses: its energy, its flux and its terms."""
