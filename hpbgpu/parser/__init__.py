"""A tagger and dependency parser, and trees in CoNLL-U.

Preordering and the fluency features use it. Start at `analyser.py` to parse, and at `stages.py` to
train.
"""
