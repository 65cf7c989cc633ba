"""Hashing of 64-bit keys: grouping equal ones, and perfect hash tables.

A perfect table finds a key's only possible slot with two reads and no branch, so the same
table serves a compiled kernel and a fixed-shape tensor program. Keys fall into small
buckets, and each bucket has a pilot that steers its keys to free slots.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpbgpu.core.arrays import Array, check_array, offsets_of, require
from hpbgpu.core.jit import inline, kernel

# Odd multipliers. Products wrap around in 64 bits, in numba, NumPy and PyTorch alike.
MULTIPLIER = -0x61C8864680B583EB
PILOT_MULTIPLIER = 0x2545F4914F6CDD1D
NO_KEY = -(2**63)

_KEYS_A_BUCKET = 3
LOAD = 0.85
_PILOTS = 2**15


@inline
def mix(state: Any, value: Any) -> Any:
    """Fold `value` into a running hash."""
    state = (np.int64(state) ^ np.int64(value)) * MULTIPLIER
    return (state ^ ((state >> 29) & 0x7FFFFFFFF)) * PILOT_MULTIPLIER + 1


@inline
def scaled(hashed: Any, size: int) -> Any:
    """Map a hash's top bits onto `range(size)`."""
    return (((hashed >> 32) & 0xFFFFFFFF) * size) >> 32


@inline
def _steered(hashed: Any, pilot: Any, slots: int) -> Any:
    return scaled((hashed ^ (np.int64(pilot) * MULTIPLIER)) * PILOT_MULTIPLIER, slots)


@inline
def slot_of(pilots: Array, slots: int, key: Any) -> Any:
    """The one slot that can hold `key`."""
    hashed = key * MULTIPLIER
    return _steered(hashed, pilots[np.uint64(scaled(hashed, len(pilots)))], slots)


def perfect_table(keys: Array, payloads: Array, load: float = LOAD) -> tuple[Array, Array]:
    """Pilots, and slots of shape (size, 2) that hold key and payload. Keys must be distinct."""
    hashed = keys * MULTIPLIER
    buckets = len(keys) // _KEYS_A_BUCKET + 1
    bucket = (((hashed >> 32) & 0xFFFFFFFF) * buckets) >> 32
    order = np.argsort(bucket, kind="stable")
    sizes = np.bincount(bucket, minlength=buckets)
    largest_first = np.argsort(-sizes, kind="stable")
    pilots, places = np.zeros(buckets, np.int16), np.empty(len(keys), np.int64)
    size = int(len(keys) / load) + 8
    arguments = hashed[order], offsets_of(sizes), largest_first, pilots, places
    while not _find_pilots(*arguments, np.zeros(size, np.bool_)):
        size += size // 2
        if size > 64 * (len(keys) + 8):
            raise ValueError("the keys of a perfect hash table must be distinct")
    slots = np.zeros((size, 2), np.int64)
    slots[:, 0] = NO_KEY
    slots[places, 0], slots[places, 1] = keys[order], payloads[order]
    return pilots, slots


def check_perfect_table(pilots: Array, slots: Array) -> None:
    check_array("pilots", pilots, np.int16, (None,))
    check_array("slots", slots, np.int64, (None, 2))
    require(len(pilots) > 0 and len(slots) > 0, "a hash table is empty")


@kernel
def _find_pilots(
    hashed: Array, offsets: Array, buckets: Array, pilots: Array, places: Array, taken: Array
) -> bool:
    for bucket in buckets:
        first, end = offsets[bucket], offsets[bucket + 1]
        placed, pilot = first, 0
        while placed < end:
            slot = _steered(hashed[placed], pilot, len(taken))
            if not taken[slot]:
                taken[slot], places[placed] = True, slot
                placed += 1
                continue
            for key in range(first, placed):
                taken[places[key]] = False
            placed, pilot = first, pilot + 1
            if pilot == _PILOTS:
                return False
        pilots[bucket] = pilot
    return True


def group(keys: Array) -> tuple[Array, Array]:
    """Number equal keys in order of appearance: each key's group, and each group's first key."""
    groups, firsts = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
    count = _group(keys, np.full(2 * len(keys) + 1, -1, np.int32), groups, firsts)
    return groups, firsts[:count].copy()


@kernel
def _group(keys: Array, table: Array, groups: Array, firsts: Array) -> int:
    count = 0
    for index in range(len(keys)):
        slot = scaled(keys[index] * MULTIPLIER, len(table))
        while table[slot] >= 0 and keys[table[slot]] != keys[index]:
            slot = slot + 1 if slot + 1 < len(table) else 0
        if table[slot] < 0:
            table[slot], groups[index], firsts[count] = index, count, index
            count += 1
        else:
            groups[index] = groups[table[slot]]
    return count


def hash_rows(values: Array, offsets: Array) -> Array:
    """A 64-bit hash of each row of a ragged array."""
    hashes = np.empty(len(offsets) - 1, np.int64)
    _hash_rows(np.ascontiguousarray(values, np.int32), offsets, hashes)
    return hashes


@kernel
def _hash_rows(values: Array, offsets: Array, hashes: Array) -> None:
    for row in range(len(hashes)):
        state = MULTIPLIER  # no 32-bit value can cancel it
        for index in range(offsets[row], offsets[row + 1]):
            state = mix(state, values[index])
        hashes[row] = state
