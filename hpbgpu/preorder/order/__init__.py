"""The source order lattice of Germann (2012, section 2.3)."""
