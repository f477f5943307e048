"""Published and measured values, which analyses set beside the runs."""
