"""Users' files, formulas and noise, made into a field."""
