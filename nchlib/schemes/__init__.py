"""The time schemes, each of which makes one step of a given length. Each family has a file."""
