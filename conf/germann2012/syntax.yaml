# @package _global_
# One of the two systems of experiment=germann2012.
system: syntax
# The lattice is followed in order, and values are normalised by length.
reordering: none
fluency:
  features: all
  normalise: all
order:
  configuration: tags
  smoothing: 0  # the factored model serves only where there is no example
  original: 1.0e-9  # the least allowed: the paper gives the original order no share of its own
  verb_complexes: true
