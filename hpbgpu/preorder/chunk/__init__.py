"""`preorder=chunk`: rules that permute chunks, and the lattice of their applications."""
