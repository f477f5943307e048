"""A study's folder: its plan, the runs that lie in it, and what its tables were made from."""
