# @package _global_
# The orientation model as Xiao et al. (2011) describe it, with none of our departures.
# With -m it is their Table II: the baseline, relative frequencies and maximum entropy.
reordering: maxent
tuner: mert
lm:
  order: 4
# Hiero's limits on rules and spans, and its unsmoothed frequencies.
grammar:
  max_span: 10
  max_symbols: 5
  max_gaps: 2
  loose: false
  smoothing: none
search:
  max_span: 10
orientation:
  bispans: tight
  edges: literal
  context: rule
  unknown: uniform

hydra:
  sweeper:
    params:
      reordering: none,relfreq,maxent
      seed: 1,2,3
