"""What every layer uses: errors, arrays, the compile policy, stored parts and hashing.

Nothing here knows about translation. Start at `arrays.py` for `Ragged`, and at `jit.py` before
writing a kernel.
"""
