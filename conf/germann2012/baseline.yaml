# @package _global_
# One of the two systems of experiment=germann2012.
# The paper says only "a baseline Moses system". These are Moses's usual settings.
system: phrase
reordering: msd
msd:
  orientation: word
  directions: both
search:
  distortion_limit: 6
