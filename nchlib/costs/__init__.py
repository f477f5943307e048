"""Estimates of the time, memory and disk space that a case needs."""
