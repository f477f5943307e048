"""Arithmetic in users' files: reading it safely, evaluating it and differentiating it."""
