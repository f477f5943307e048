"""Measuring a run's error by comparing it with further runs, and meeting the case's `accuracy`."""
