"""One step in time: a file to each family of schemes."""
