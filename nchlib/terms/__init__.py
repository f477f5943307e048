"""Additions to the rate of phi, such as a source or noise. Each term is one file here."""
