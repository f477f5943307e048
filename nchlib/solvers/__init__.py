"""The linear systems of a step, and the Krylov methods that solve them."""
