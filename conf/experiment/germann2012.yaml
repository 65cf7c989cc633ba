# @package _global_
# The syntax-aware system as Germann (2012) describes it, except that no word is dropped.
# It needs data.treebank and data.target_treebank.
# With -m it compares the tuner that the paper tried with the two that it proposes.
system: syntax
# The lattice is followed in order, and values are normalised by length.
reordering: none
fluency:
  features: all
  normalise: all
# Plain relative frequencies.
grammar:
  smoothing: none
tuner: pro

hydra:
  sweeper:
    params:
      tuner: pro,mira,lattice_mert
      seed: 1,2,3
