"""The Fourier and cosine transforms of a grid, block by block and on several threads."""
