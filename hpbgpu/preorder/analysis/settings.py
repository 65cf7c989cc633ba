"""The settings of the tagger and parser, and of the source order lattices built from parses."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import number


@dataclass
class ParserSettings:
    seed: int = number(1, 0, 2**31 - 1)


@dataclass
class OrderSettings:
    segmentations: int = number(3, 1)
