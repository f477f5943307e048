"""Loading users' Python files, and finding what each of their additions depends on."""
