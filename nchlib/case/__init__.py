"""What to solve: the validated case, its formulas and its YAML form."""
