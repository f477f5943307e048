"""Measuring a run's error by further runs, and delivering the accuracy that is asked for."""
