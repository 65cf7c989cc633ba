"""Source words that training saw seldom or never: their affixes, their stems, and their sound.

Start at `reader.py`, which reads such a word. `corpus/splitting.py` trains it.
"""
