"""The neural joint model of Devlin et al. (2014): a target word given the two before it, and the
source words around the one that it is affiliated with."""
