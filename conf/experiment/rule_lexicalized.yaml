# @package _global_
# The lexicalised reordering model on a rule's target phrases, with its paper's settings.
# With -m it is that paper's Tables 2 and 3: Hiero without the model and with it.
# For the two rivals that it discusses, add reordering=none,rule,huck,path.
preset: none
reordering: rule
tuner: mert
lm:
  order: 4
# The paper gives no limits and refers to Chiang (2007): these are Hiero's usual ones, with
# unsmoothed frequencies.
grammar:
  max_span: 10
  max_symbols: 5
  max_gaps: 2
  loose: true  # its section 4 is about rules with unaligned words
  smoothing: none
  storage: table  # exact frequencies, in every run of the comparison
search:
  max_span: 10
  pop_limit: 900  # for both: `auto` would give the baseline a narrower search than the model

hydra:
  sweeper:
    params:
      reordering: none,rule
      seed: 1,2,3
