"""The things that can stand around a decoder.

Source steps rewrite a sentence before the search, a rule source gives each batch its rules, a
proposer adds to the finished lists, and rescorers judge them. `translation/engine.py` puts them
together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hpbgpu.core.arrays import Array
from hpbgpu.text.lattice import Lattice, Source
from hpbgpu.text.sentences import split_line

if TYPE_CHECKING:
    from hpbgpu.core.transfer import Transfer
    from hpbgpu.grammar.table import RuleTable
    from hpbgpu.parser.trees import Trees
    from hpbgpu.search.sampling import Sampling
    from hpbgpu.search.translations import Translations


@dataclass(frozen=True, eq=False)
class Segment:
    """What is translated as one: a sentence's tokens or a lattice, with its tree if it has one."""

    source: Source
    tree: Trees | None = None

    def __len__(self) -> int:
        return len(self.source)

    @property
    def tokens(self) -> Sequence[str]:
        assert not isinstance(self.source, Lattice)
        return self.source

    def split(self) -> list[Segment]:
        """A long line as segments that a decoder can take, each with its part of the tree."""
        sentences, segments, start = split_line(self.tokens), [], 0
        if len(sentences) == 1:
            return [self]
        for tokens in sentences:
            tree = self.tree.piece(start, start + len(tokens)) if self.tree else None
            segments.append(Segment(tokens, tree))
            start += len(tokens)
        return segments


class Prepared(NamedTuple):
    """A segment after a source step."""

    source: Source
    origins: Array  # for each position that the decoder's links name, the one before the step


class SourceStep(Protocol):
    """Preordering, or a lattice of orders. Threads may share one."""

    needs_trees: bool  # a tree that comes with the input must have its heads

    def prepare(self, segments: Sequence[Segment]) -> list[Prepared]: ...


class RuleSource(Protocol):
    """Finds rules when it sees the sentences, in an index of the corpus. Threads may share one."""

    def table(self, sources: Sequence[Source], max_span: int) -> RuleTable:
        """It has at least the rules that fit some `max_span` words of these sentences."""


class Proposer(Protocol):
    """Writes translations of its own into the lists, before any rescorer. Threads may share one."""

    size: int  # how many values it gives each translation
    sampling: Sampling  # what it wants to see of each forest

    def extend(
        self,
        sources: Sequence[Source],
        found: Translations,
        samples: Translations,
        most: int,
        transfer: Transfer,
    ) -> Translations:
        """Lists of at most `most`, with its own values after the search's."""


class Rescorer(Protocol):
    """One feature of the second pass. Threads may share one."""

    uses_tensors: bool  # if not, it gets no `transfer`, and PyTorch is not imported for it

    def values(
        self,
        sources: Sequence[Source],
        found: Translations,
        earlier: Array,
        transfer: Transfer | None,
    ) -> Array:
        """A value for each translation. `earlier` is (translations, values): those of the search
        and of the rescorers before this one. `sources` are as the decoder got them."""
