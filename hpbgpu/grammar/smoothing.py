"""Discounting and pruning, as both kinds of grammar do them."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array

# Pruning ranks a source side's rules by this mix of p(f|e), lex(f|e), p(e|f) and lex(e|f).
PRUNING_WEIGHTS = np.array([0.3, 0.1, 0.5, 0.1], np.float32)
ROUNDING = 2e-5  # a count may pass a whole one by this much, and still be that one
_DISCOUNTED = 9  # Good-Turing leaves higher counts alone


def whole_counts(counts: Array) -> Array:
    """Fractional counts rounded up."""
    return np.ceil(counts - ROUNDING).astype(np.int64)


def count_histogram(counts: Array) -> Array:
    top = _DISCOUNTED + 1
    return np.bincount(np.minimum(whole_counts(counts), top), minlength=top + 1)


def discounts_of(histogram: Array) -> Array:
    """The share of its count that a rule keeps, by whole count; the last holds for all higher."""
    seen, count = 0.1 + histogram, np.arange(1, _DISCOUNTED)
    kept = np.minimum((count + 1) / count * seen[count + 1] / seen[count], 1)
    return np.maximum.accumulate([0.01, *kept, 1.0])
