"""The description of a run: its keys, their validation, and reading them from YAML."""
