# @package _global_
# The syntax-aware system as Germann (2012) describes it, except that no word is dropped.
# It needs data.treebank and data.target_treebank.
# With -m it is the paper's section 4: a phrase-based baseline like Moses, and that system.
# For the tuner that it tried and the two that it proposes, add
# germann2012=syntax tuner=pro,mira,lattice_mert.
defaults:
  - /germann2012: syntax  # each system's own settings are in that folder
  - _self_

preset: none
# The paper's weights were set by hand, so both systems get the usual tuner.
tuner: mert
tuning:
  rounds: 10  # with normalised values, the starting weights give far too long an output
# Plain relative frequencies.
grammar:
  smoothing: none

hydra:
  sweeper:
    params:
      germann2012: baseline,syntax
      seed: 1,2,3
