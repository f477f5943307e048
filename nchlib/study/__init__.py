"""Studies: sweeps over cases, and what the workflow needs to know about them."""
