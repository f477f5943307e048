"""The processes that share one run, and how they are found."""
