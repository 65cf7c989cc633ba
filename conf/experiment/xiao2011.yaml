# @package _global_
# The orientation model as Xiao et al. (2011) describe it, with none of our departures.
reordering: maxent
lm:
  order: 4
orientation:
  bispans: tight
  edges: literal
  context: rule
  unknown: uniform
