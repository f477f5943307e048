"""A study's folder: its plan, the runs in it, and records of what its tables were made from."""
