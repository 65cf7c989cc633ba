"""The twin of `network.py` for the CPU, which needs no PyTorch."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate, pairwise, starmap
from typing import NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.neural.recurrence import lstm
from hpbgpu.parser.spelling import DISTANCE_CLASSES, distance_classes
from hpbgpu.parser.trees import LABELS, TAGS

_DIRECTIONS = "l0", "l0_reverse"
_BLOCK = 96  # rows; a multiple of every tile that BLAS libraries use
_GROUP = 32  # sentences, whose gates still fit the cache


class Scores(NamedTuple):
    """A sentence's row of `network.Outputs`."""

    tags: Array
    arcs: Array
    dependents: Array
    governors: Array


def role_sizes(hidden: int) -> list[int]:
    """A word as dependent and as governor for arcs, the same for labels, and its arcs' lengths."""
    arc, label = max(hidden * 3 // 4, 8), max(hidden // 2, 8)
    return [arc, arc, label, label, DISTANCE_CLASSES]


def check_weights(weights: dict[str, Array], clues: int) -> tuple[int, int]:
    """Returns the sizes of the embedding and of the hidden layers."""
    sized = "embedding.weight", "lower.weight_hh_l0"
    require(all(np.ndim(weights.get(name, 0)) == 2 for name in sized), "the parser lacks a layer")
    embedding, hidden = (weights[name].shape[1] for name in sized)
    roles = role_sizes(hidden)
    shapes: dict[str, tuple[int, ...]] = {"embedding.weight": (clues, embedding)}
    for layer, inputs in (("lower", embedding), ("upper", 2 * hidden)):
        for side in _DIRECTIONS:
            for kind, size in (("ih", inputs), ("hh", hidden)):
                shapes[f"{layer}.weight_{kind}_{side}"] = 4 * hidden, size
                shapes[f"{layer}.bias_{kind}_{side}"] = (4 * hidden,)
    linear = {"tag": (len(TAGS), 2 * hidden), "roles": (sum(roles), 2 * hidden)}
    linear |= {"arc": (roles[0], roles[0]), "label": (len(LABELS), roles[2])}
    for layer, shape in linear.items():
        shapes |= {f"{layer}.weight": shape, f"{layer}.bias": shape[:1]}
    require(set(shapes) == set(weights), "the parser has other layers than it should")
    for name, wanted in shapes.items():
        check_array(f"the parser's {name}", weights[name], np.float32, wanted)
    return embedding, hidden


class Linear:
    def __init__(self, weight: Array, bias: Array) -> None:
        self.weight, self.bias = np.ascontiguousarray(weight.T), bias

    @classmethod
    def named(cls, weights: dict[str, Array], name: str) -> Linear:
        return cls(weights[f"{name}.weight"], weights[f"{name}.bias"])

    def __call__(self, inputs: Array) -> Array:
        outputs = inputs @ self.weight
        outputs += self.bias
        return outputs

    def in_blocks(self, inputs: Array) -> Array:
        """All products have one shape, so that a row's rounding does not depend on the batch."""
        padded = np.zeros((-(-len(inputs) // _BLOCK), _BLOCK, inputs.shape[1]), np.float32)
        padded.reshape(-1, inputs.shape[1])[: len(inputs)] = inputs
        return self(padded).reshape(-1, len(self.bias))[: len(inputs)]


class _Layer:
    def __init__(self, weights: dict[str, Array], name: str) -> None:
        def both(kind: str) -> Array:
            return np.stack([weights[f"{name}.{kind}_{side}"] for side in _DIRECTIONS])

        bias = both("bias_ih") + both("bias_hh")
        self._inputs = Linear(np.concatenate(both("weight_ih")), bias.reshape(-1))
        self._recurrent = np.ascontiguousarray(both("weight_hh").transpose(0, 2, 1))

    def __call__(self, inputs: Array, sentences: list[slice]) -> Array:
        gates = self._inputs.in_blocks(inputs).reshape(len(inputs), 2, -1)
        return np.concatenate([lstm(gates[words], self._recurrent) for words in sentences])


class CompiledScorer:
    """Scores tags, arcs and labels on the CPU, from the clues that `Speller` gives."""

    def __init__(self, weights: dict[str, Array]) -> None:
        self._embedding = weights["embedding.weight"]
        self._lower, self._upper = _Layer(weights, "lower"), _Layer(weights, "upper")
        self._tag, self._roles, self._arc = (
            Linear.named(weights, name) for name in ("tag", "roles", "arc")
        )
        self._columns = _slices(role_sizes(weights["lower.weight_hh_l0"].shape[1]))

    def tags(self, sentences: list[Array]) -> list[Array]:
        return [
            self._tag(lower[words][1:-1])
            for lower, group in self._read(sentences)
            for words in group
        ]

    def scores(self, sentences: list[Array]) -> list[Scores]:
        found = []
        for lower, group in self._read(sentences):
            roles = self._roles.in_blocks(lower + self._upper(lower, group))
            found += [self._scores(lower[words], roles[words][:-1]) for words in group]
        return found

    def _read(self, sentences: list[Array]) -> Iterator[tuple[Array, list[slice]]]:
        """The first layer's states for each group of sentences, and each sentence's rows."""
        for start in range(0, len(sentences), _GROUP):
            group = sentences[start : start + _GROUP]
            rows = _slices(list(map(len, group)))
            yield self._lower(self._embedding[np.concatenate(group).T].sum(0), rows), rows

    def _scores(self, lower: Array, roles: Array) -> Scores:
        seeking, offering, dependents, governors, lengths = (roles[:, c] for c in self._columns)
        arcs = self._arc(np.maximum(seeking[1:], 0)) @ np.maximum(offering, 0).T
        arcs += lengths[np.arange(1, len(roles))[:, None], distance_classes(len(arcs))]
        return Scores(self._tag(lower[1:-1]), arcs, dependents[1:], governors)


def _slices(sizes: list[int]) -> list[slice]:
    return list(starmap(slice, pairwise(accumulate(sizes, initial=0))))
