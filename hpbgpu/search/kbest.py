"""The k best distinct translations in a forest: Huang and Chiang's (2005) lazy algorithm.

Each node keeps a linked list of its derivations so far and a heap of the next ones. A
derivation whose words the node already has is passed over, so repeats never reach the goal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.hashing import MULTIPLIER, mix, scaled
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.core.trie import Trie
from hpbgpu.search.contract import FIRST_CHILD, RULE, SECOND_CHILD
from hpbgpu.search.forest import Derivations, Forest

# The columns of `_Lists.links`, by step. NEXT is the node's next derivation.
NEXT, HEAP_LEFT, HEAP_RIGHT = range(3)
# The columns of `_Lists.nodes`. LAST is the latest derivation found. PENDING is the latest
# step popped, until its neighbours are pushed.
HEAP, LAST, PENDING, OTHER_WAY = range(4)
UNKNOWN, NONE = 0, -1


class _Lists(NamedTuple):
    steps: Array  # (room, 4), as in `Derivations`; step n is the best derivation of node n
    scores: Array  # (room,)
    texts: Array  # (room, 2): a polynomial hash of the words, and its base to their number
    links: Array  # (room, 3)
    nodes: Array  # (nodes, 4)
    next_way: Array  # (other ways,): the next edge into the same node
    seen: Array  # a hash set of (node, words)
    stack: Array
    used: Array  # (1,)


def run_hashes(forest: Forest, word_runs: Trie, targets: Array, copied: Array) -> Array:
    """(rules, 3, 2): each run's hash, for the forest's rules. A rule writes the word
    `copied[rule]` instead, if set."""
    hashes, used = np.empty((len(targets), 3, 2), np.int64), np.zeros(len(targets), np.bool_)
    used[forest.edges[:, RULE]] = True
    _hash_runs(word_runs, targets, copied, np.flatnonzero(used), hashes)
    return hashes


@kernel
def _hash_runs(word_runs: Trie, targets: Array, copied: Array, rules: Array, hashes: Array) -> None:
    for rule in rules:
        for word_run in range(3):
            node, hashed, power = targets[rule, word_run], 0, 1
            while node > 0:
                hashed += mix(1, copied[rule] if copied[rule] else word_runs.symbol[node]) * power
                node, power = word_runs.parent[node], power * MULTIPLIER
            hashes[rule, word_run, 0], hashes[rule, word_run, 1] = hashed, power


def distinct_derivations(forest: Forest, hashes: Array, size: int, deepest: int) -> Derivations:
    """Up to `size` derivations a sentence, no two with the same words."""
    extra = min(len(forest.heads) + 20 * size * len(forest.goals), 2**22) + 64
    roots = np.empty((len(forest.goals), size), np.int32)
    while True:
        room = forest.nodes + extra
        lists = _Lists(
            np.empty((room, 4), np.int32),
            np.empty(room),
            np.empty((room, 2), np.int64),
            np.zeros((room, 3), np.int32),
            np.zeros((forest.nodes, 4), np.int32),
            np.empty(len(forest.heads), np.int32),
            np.zeros(2 * extra + 2, np.int64),
            np.empty(deepest + 1, np.int32),
            np.array([forest.nodes]),
        )
        roots[:] = 0
        _start(forest, hashes, lists)
        if _extract(forest, hashes, lists, roots):
            return Derivations(lists.steps, roots[roots > 0], np.nonzero(roots)[0])
        extra *= 2


@inline
def _spell(forest: Forest, hashes: Array, lists: _Lists, step: Number) -> None:
    word_runs = hashes[forest.edges[lists.steps[step, 0], RULE]]
    hashed, power = word_runs[0, 0], word_runs[0, 1]
    for gap in range(2):
        child = lists.texts[lists.steps[step, FIRST_CHILD + gap]]
        hashed = (hashed * child[1] + child[0]) * word_runs[gap + 1, 1] + word_runs[gap + 1, 0]
        power *= child[1] * word_runs[gap + 1, 1]
    lists.texts[step, 0], lists.texts[step, 1] = hashed, power


@kernel
def _start(forest: Forest, hashes: Array, lists: _Lists) -> None:
    lists.texts[0, 0], lists.texts[0, 1], lists.scores[0], lists.links[0, NEXT] = 0, 1, 0, NONE
    for node in range(1, len(lists.nodes)):
        lists.steps[node, 0], lists.scores[node] = node, forest.scores[node]
        for child in (FIRST_CHILD, SECOND_CHILD):
            lists.steps[node, child] = forest.edges[node, child]
        _spell(forest, hashes, lists, node)
    for way in range(len(forest.heads)):
        node = lists.nodes[forest.heads[way]]
        lists.next_way[way], node[OTHER_WAY] = node[OTHER_WAY], len(lists.nodes) + way


@inline
def _meld(lists: _Lists, first: Number, second: Number) -> Number:
    """Merge two skew heaps."""
    root = parent = 0
    while first and second:
        if lists.scores[second] > lists.scores[first]:
            first, second = second, first
        if parent:
            lists.links[parent, HEAP_LEFT] = first
        else:
            root = first
        parent, first = first, lists.links[first, HEAP_RIGHT]
        lists.links[parent, HEAP_RIGHT] = lists.links[parent, HEAP_LEFT]
    if not parent:
        return first + second
    lists.links[parent, HEAP_LEFT] = first + second
    return root


@inline
def _push(
    forest: Forest, lists: _Lists, node: Number, edge: Number, first: Number, second: Number
) -> bool:
    step = lists.used[0]
    if step == len(lists.steps):
        return False
    lists.used[0] += 1
    lists.steps[step, 0], lists.steps[step, 1], lists.steps[step, 2] = edge, first, second
    lists.scores[step] = (
        forest.scores[edge]
        + (lists.scores[first] - lists.scores[forest.edges[edge, FIRST_CHILD]])
        + (lists.scores[second] - lists.scores[forest.edges[edge, SECOND_CHILD]])
    )
    lists.nodes[node, HEAP] = _meld(lists, np.int64(lists.nodes[node, HEAP]), step)
    return True


@inline
def _is_new(lists: _Lists, node: Number, step: Number) -> bool:
    if lists.texts[step, 0] == lists.texts[node, 0]:
        return False
    key = mix(lists.texts[step, 0], node) | 1
    slot = scaled(key, len(lists.seen))
    while lists.seen[slot] and lists.seen[slot] != key:
        slot = slot + 1 if slot + 1 < len(lists.seen) else 0
    new: bool = lists.seen[slot] == 0
    lists.seen[slot] = key
    return new


@inline
def _advance(forest: Forest, hashes: Array, lists: _Lists, goal: Number) -> bool:
    """Find the goal's next derivation, or mark that there is none. False if out of room."""
    top, fits = 0, True
    lists.stack[0] = goal
    while top >= 0 and fits:
        node = lists.stack[top]
        state = lists.nodes[node]
        if not state[LAST]:
            state[LAST] = state[PENDING] = node
        if state[PENDING]:
            edge, first, second, _ = lists.steps[state[PENDING]]
            children = forest.edges[edge]
            # Move the first child only while the second is at its best, so no pair comes twice.
            after_first = lists.links[first, NEXT] if second == children[SECOND_CHILD] else NONE
            after_second = lists.links[second, NEXT]
            if after_first == UNKNOWN or after_second == UNKNOWN:
                top += 1
                lists.stack[top] = children[FIRST_CHILD if after_first == UNKNOWN else SECOND_CHILD]
                continue
            if after_first != NONE:
                fits &= _push(forest, lists, node, edge, np.int32(after_first), second)
            if after_second != NONE:
                fits &= _push(forest, lists, node, edge, first, after_second)
            state[PENDING] = 0
        while state[OTHER_WAY]:
            edge = state[OTHER_WAY]
            children = forest.edges[edge]
            fits &= _push(forest, lists, node, edge, children[FIRST_CHILD], children[SECOND_CHILD])
            state[OTHER_WAY] = lists.next_way[edge - len(lists.nodes)]
        step = np.int64(state[HEAP])
        if not step:
            lists.links[state[LAST], NEXT] = NONE
            top -= 1
            continue
        below = lists.links[step]
        state[HEAP] = _meld(lists, np.int64(below[HEAP_LEFT]), np.int64(below[HEAP_RIGHT]))
        state[PENDING] = step
        _spell(forest, hashes, lists, step)
        if _is_new(lists, node, step):
            lists.links[state[LAST], NEXT] = step
            state[LAST] = step
            top -= 1
    return fits


@kernel
def _extract(forest: Forest, hashes: Array, lists: _Lists, roots: Array) -> bool:
    for sentence in range(len(roots)):
        step = roots[sentence, 0] = forest.goals[sentence]
        for rank in range(1, roots.shape[1]):
            if not _advance(forest, hashes, lists, forest.goals[sentence]):
                return False
            step = lists.links[step, NEXT]
            if step == NONE:
                break
            roots[sentence, rank] = step
    return True
