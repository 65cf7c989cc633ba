"""The stack decoder: phrase-based search over a lattice."""
