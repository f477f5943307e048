"""Which steps to take, and the time loop."""
