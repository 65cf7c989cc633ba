# @package _global_
# The unigram block model as Tillmann (2004) describes it, except for block.floor, which keeps
# an orientation that a block never had possible.
# With -m it is the paper's Table 1: S0, S1 and S1&OR. A grid search has no seed.
system: block
preset: none
reordering: none
tuner: grid
lm:
  order: 3
block:
  variant: s1_or
  max_length: 8
  min_count: auto  # 2, and 3 for s1_or
  min_left_count: 3
  lm: first_word
  word_penalty: false

hydra:
  sweeper:
    params:
      block.variant: s0,s1,s1_or
