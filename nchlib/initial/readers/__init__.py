"""A file to each format. Each imports its library only when it reads."""
