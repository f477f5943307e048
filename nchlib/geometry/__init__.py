"""Where the mixture lies: its nodes and weights, integrals, and a kernel's operator there."""
