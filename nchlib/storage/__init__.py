"""Run files, checkpoints and exports."""
