# @package _global_
# The methods of Dungarwal's (2014) survey, which reports no figures. It needs data.treebank.
# With -m it compares distance with lexicalised reordering (section 1), each on the source as it
# is, as rules over its parse reorder it (2.1), and as a lattice of its chunks' orders (2.2).
# Rules are learnt. For English to Hindi, tree.rules=english-hindi has written ones.
system: phrase
preset: none
reordering: distance
preorder: tree
tuner: mert
# Orientations come from the links at a phrase's corners, towards the previous phrase only.
msd:
  orientation: word
  directions: previous
# The text is reordered "before actual training", which "helps to learn better word alignments".
tree:
  realign: true
chunk:
  realign: true
  ngrams: word

hydra:
  sweeper:
    params:
      preorder: none,tree,chunk
      reordering: distance,msd
      seed: 1,2,3
