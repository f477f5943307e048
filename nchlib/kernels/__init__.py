"""The interaction kernels J, and the eigenvalues of the operator L that each of them gives."""
