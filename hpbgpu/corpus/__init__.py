"""From the user's corpus files to numbered sentences, ready for training.

Start at `preparing.py`. `files.py` finds and reads the files.
"""
