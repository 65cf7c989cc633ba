"""Joining the links of both directions by grow-diag-final-and (Koehn et al., 2005)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import Number, inline, kernel


class _Side(NamedTuple):
    """The tokens of one side of the text, or of one pair."""

    partner: Array  # a position on the other side, or -1
    kept: Array  # bool: the link to that partner is in the result
    covered: Array  # bool: some link of the token is


def symmetrised(of_source: Ragged, of_target: Ragged) -> Ragged:
    """Links from each token's partner: a position in the other sentence, or -1."""
    source, target = (
        _Side(side.values, *np.zeros((2, len(side.values)), np.bool_))
        for side in (of_source, of_target)
    )
    _join(source, target, of_source.offsets, of_target.offsets)
    pairs, links = [], []
    for side, (partners, offsets), step in ((source, of_source, 1), (target, of_target, -1)):
        tokens = np.flatnonzero(side.kept)
        pairs.append(np.searchsorted(offsets, tokens, side="right") - 1)
        links.append(np.column_stack([tokens - offsets[pairs[-1]], partners[tokens]][::step]))
    return sorted_links(np.concatenate(pairs), np.concatenate(links), of_source.rows)


@inline
def _keep(own: _Side, other: _Side, token: Number) -> None:
    own.kept[token] = own.covered[token] = other.covered[own.partner[token]] = True


@inline
def _has_neighbour(own: _Side, other: _Side, token: int) -> bool:
    partner: int = own.partner[token]
    found = False
    for near in range(max(token - 1, 0), min(token + 2, len(own.kept))):
        found |= own.kept[near] and abs(own.partner[near] - partner) <= 1
    for near in range(max(partner - 1, 0), min(partner + 2, len(other.kept))):
        found |= other.kept[near] and abs(other.partner[near] - token) <= 1
    return found


@inline
def _grow(own: _Side, other: _Side) -> bool:
    grown = False
    for token in range(len(own.kept)):
        partner = own.partner[token]
        is_wanted = partner >= 0 and not (own.covered[token] and other.covered[partner])
        if is_wanted and _has_neighbour(own, other, token):
            _keep(own, other, token)
            grown = True
    return grown


@inline
def _finish(own: _Side, other: _Side) -> None:
    for token in range(len(own.kept)):
        partner = own.partner[token]
        if partner >= 0 and not (own.covered[token] or other.covered[partner]):
            _keep(own, other, token)


@inline
def _of_pair(side: _Side, offsets: Array, pair: Number) -> _Side:
    first, end = offsets[pair], offsets[pair + 1]
    return _Side(side.partner[first:end], side.kept[first:end], side.covered[first:end])


@kernel
def _join(sources: _Side, targets: _Side, source_offsets: Array, target_offsets: Array) -> None:
    for pair in range(len(source_offsets) - 1):
        source, target = (
            _of_pair(sources, source_offsets, pair),
            _of_pair(targets, target_offsets, pair),
        )
        for token in range(len(target.kept)):
            if target.partner[token] >= 0 and source.partner[target.partner[token]] == token:
                _keep(target, source, token)
        while _grow(target, source) | _grow(source, target):
            pass
        _finish(target, source)
        _finish(source, target)
