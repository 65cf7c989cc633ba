"""The settings of training and decoding, as dataclasses with their defaults and descriptions.

Start at `commands.py`. `--help` and `docs/reference.md` are generated from these classes.
"""
