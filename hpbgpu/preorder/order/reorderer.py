"""The source order model as a step before the search."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress

from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.parser.trees import Trees
from hpbgpu.preorder.order.orderer import Orderer
from hpbgpu.preorder.reorderer import Reorderer, Segments
from hpbgpu.text.lattice import Lattice


class OrderReorderer(Reorderer):
    """The source order model of `system=syntax`."""

    gives_lattices = True

    def __init__(self, parts: Mapping[str, Part], runtime: Runtime) -> None:
        self._orderer = Orderer(dict(parts), runtime)
        self.analyser = self._orderer.analyser

    def lattices(self, segments: Segments, trees: Trees | None = None) -> list[Lattice]:
        """A segment that comes with no tree is reordered over its several best parses."""
        known = [bool(each.tree) or not each for each in segments]
        parsed = list(compress(segments, known))
        tokens = [each.tokens for each in parsed]
        others = [each.tokens for each, has in zip(segments, known, strict=True) if not has]
        given = iter(self._orderer.lattices(tokens, self.analyses(parsed)) if parsed else [])
        found = iter(self._orderer.lattices(others) if others else [])
        return [next(given if has_tree else found) for has_tree in known]
