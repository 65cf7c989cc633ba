# @package _global_
# The orientation model as Xiao et al. (2011) describe it.
# With -m it is their Table II: the baseline, relative frequencies and maximum entropy.
preset: none
reordering: maxent
tuner: mert
lm:
  order: 4
# The paper limits phrases and bispans to 10 words. For the rest it refers to Chiang (2007):
# these are Hiero's usual limits, with unsmoothed frequencies.
grammar:
  max_span: 10
  max_symbols: 5
  max_gaps: 2
  loose: false
  smoothing: none
  storage: table  # exact frequencies, in every run of the comparison
search:
  max_span: 10
orientation:
  bispans: tight
  edges: literal
  context: rule
  unknown: uniform
  glue: true  # equation 3 scores every nonterminal but the root; the paper does not mention glue

hydra:
  sweeper:
    params:
      reordering: none,relfreq,maxent
      seed: 1,2,3
