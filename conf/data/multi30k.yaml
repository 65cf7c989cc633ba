# Image descriptions in de, en, fr and cs: 29,000 pairs, with the 2016 test set. They are
# downloaded once. data.source and data.target pick another pair.
corpus: multi30k
source: de
target: en
