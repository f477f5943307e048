"""The observers of a run, which judge it, measure it, stop it and report its progress."""
