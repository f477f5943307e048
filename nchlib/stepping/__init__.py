"""The choice of time steps, equal or adaptive, and the loop that shows them to observers."""
