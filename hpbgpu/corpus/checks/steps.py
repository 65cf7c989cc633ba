"""Lines out of step: stretches where a line's length fits another line's better than its partner's.

Long sentences have long translations (Gale and Church 1993). A hidden Markov model has a state
for each offset between the sides, and one for lines that are unrelated.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.jit import kernel
from hpbgpu.corpus.parallel import Parallel
from hpbgpu.corpus.stored_lines import StoredLines

_FARTHEST = 30  # offset; lines that are further apart show as unrelated
_OFFSETS = np.array(sorted(range(-_FARTHEST, _FARTHEST + 1), key=abs))  # so that 0 wins a tie
_UNRELATED = len(_OFFSETS)
_WINDOW = 101  # lines, against which a length counts as long or short
_LEVELS, _WIDEST = 25, 3.0  # lengths are rounded to so many levels, within so many deviations
_BLANK = _LEVELS
_CORRELATION, _NOISE = 0.8, 0.1  # of true pairs' lengths; the share of pairs that ignore it
_SWITCH = 15.0  # the cost of changing state, in natural logs
_LEAST_GAIN = 30.0  # of a stretch over its lines as they stand, in natural logs
# In a table of verb forms, lengths repeat. So a stretch must be this many times its offset.
_LEAST_REPEATS = 8
_LEAST_UNRELATED = 200  # lines
_LEAST_BYTES, _LEAST_SPREAD = 20, 0.15  # words, or lines of one length, say too little
_CHANCE_CORRELATION = 0.3  # the order of a corpus can give unrelated lines nearly this much


def out_of_step(text: Parallel[StoredLines], ignored: Array) -> Iterator[str]:
    sizes = text.source.sizes * ~ignored, text.targets[0].sizes * ~ignored
    source, target = map(_levels, sizes)
    best, starts = np.empty(len(source), np.int8), np.empty(len(source), np.int64)
    scores, since = np.full(_UNRELATED + 1, -_SWITCH), np.zeros(_UNRELATED + 1, np.int64)
    scores[0] = 0
    _viterbi(source, target, _OFFSETS, _evidence(), scores, since, best, starts)
    faults, end = list[tuple[range, int]](), len(source)
    while end:
        state, pairs = int(best[end - 1]), range(starts[end - 1], end)
        if state == _UNRELATED:
            is_fault = _are_unrelated(*(side[pairs.start : end] for side in sizes))
        else:
            offset = int(_OFFSETS[state])
            is_long = len(pairs) >= _LEAST_REPEATS * abs(offset) > 0
            is_fault = is_long and _gain(source, target, pairs, offset) > _LEAST_GAIN
        faults += [(pairs, state)] * is_fault
        end = pairs.start
    if faults:
        yield _described(text, faults[::-1])


def _described(text: Parallel[StoredLines], faults: list[tuple[range, int]]) -> str:
    (pairs, state), others = faults[0], [pairs.start for pairs, _ in faults[1:]]
    if state == _UNRELATED:
        how = "the lines' lengths are unrelated"
    else:
        lines, way = abs(_OFFSETS[state]), "below" if _OFFSETS[state] > 0 else "above"
        how = f"each translation stands {lines} line{'s' * int(lines > 1)} {way} its source"
    again = f" They slip again near line {text.lines_of(others)}." if others else ""
    return (
        f"the sides seem out of step from about line {text.line_of(pairs.start)} to "
        f"{text.line_of(pairs[-1])}: {how}.{again} Look there for a lost, split or added line, "
        "and mend it or align the sentences again."
    )


def _levels(sizes: Array) -> Array:
    """Each log length against its neighbours', since a corpus may be sorted or have many parts."""
    filled = np.flatnonzero(sizes)
    logs = np.log(sizes[filled])
    logs -= _moving_mean(logs)
    deviations = np.clip(logs / np.sqrt(_moving_mean(logs**2) + 1e-3), -_WIDEST, _WIDEST)
    levels = np.full(len(sizes), _BLANK, np.uint8)
    levels[filled] = np.rint((deviations / _WIDEST + 1) * (_LEVELS - 1) / 2)
    return levels


def _moving_mean(values: Array) -> Array:
    width, sums = min(_WINDOW, len(values)), np.append(0, np.cumsum(values))
    if not width:
        return values
    return np.pad((sums[width:] - sums[:-width]) / width, (width // 2, (width - 1) // 2), "edge")


@cache
def _evidence() -> Array:
    """(source level, target level): the log odds of a true pair against two unrelated lines."""
    source = np.linspace(-_WIDEST, _WIDEST, _LEVELS)[:, None]
    target, variance = source.T, 1 - _CORRELATION**2
    odds = np.exp((target**2 - (target - _CORRELATION * source) ** 2 / variance) / 2)
    return np.pad(np.log((1 - _NOISE) * odds / np.sqrt(variance) + _NOISE), (0, 1))


@kernel
def _viterbi(
    source: Array,
    target: Array,
    offsets: Array,
    evidence: Array,
    scores: Array,
    since: Array,
    best: Array,
    starts: Array,
) -> None:
    """For each line, the best state and where its stretch starts.

    Every switch costs the same, so it comes from the best state, and no other pointer is needed.
    """
    top = 0.0
    for line in range(len(source)):
        floor, top = top - _SWITCH, -np.inf
        for state in range(len(scores)):
            if scores[state] < floor:
                scores[state], since[state] = floor, line
            if state < len(offsets) and 0 <= line + offsets[state] < len(target):
                scores[state] += evidence[source[line], target[line + offsets[state]]]
            if scores[state] > top:
                top, best[line], starts[line] = scores[state], state, since[state]


def _gain(source: Array, target: Array, pairs: range, offset: int) -> float:
    lines = np.arange(max(pairs.start, -offset), min(pairs.stop, len(target) - offset))
    moved, staying = (_evidence()[source[lines], target[lines + by]].sum() for by in (offset, 0))
    return float(moved - staying)


def _are_unrelated(source: Array, target: Array) -> bool:
    """Loose translations also fit the model badly, but their lengths still have some relation."""
    sizes = np.array([source, target])[:, (source > 0) & (target > 0)]
    if sizes.shape[1] < _LEAST_UNRELATED or np.median(sizes, axis=1).min() < _LEAST_BYTES:
        return False
    logs = np.array([side - _moving_mean(side) for side in np.log(sizes)])
    return bool(logs.std(1).min() > _LEAST_SPREAD and np.corrcoef(logs)[0, 1] < _CHANCE_CORRELATION)
