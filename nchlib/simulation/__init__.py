"""One pass through time, and the sequence of such passes that a case needs."""
