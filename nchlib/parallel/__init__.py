"""How a run is shared among MPI processes, and how a grid is cut into blocks for them."""
