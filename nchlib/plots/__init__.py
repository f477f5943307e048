"""The building blocks and the common style of all tables and figures."""
