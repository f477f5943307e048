"""Running a case, in memory or into a file with checkpoints, and extending a finished run."""
