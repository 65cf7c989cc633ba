# @package _global_
# The paper says only "a baseline Moses system". These are Moses's usual settings.
system: phrase
reordering: msd
msd:
  orientation: word
  directions: both
search:
  distortion_limit: 6
