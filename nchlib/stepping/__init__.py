"""The ESI-SAV schemes and the time loop."""
