"""The decoders, the forest that they build, and the contracts of what they call.

Start at `contract.py` for features, and then at `decoder.py`. `protocols.py` has what stands around
a decoder.
"""
