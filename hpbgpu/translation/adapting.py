"""Putting a glossary and a model's corrections into the lines that were read.

Most runs have neither, so `adapt` is imported only when it is needed.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.model.description import Model
from hpbgpu.model.folder import CORRECTIONS
from hpbgpu.search.offers import OfferingToken
from hpbgpu.search.protocols import Segment
from hpbgpu.search.system import System
from hpbgpu.text.lines import normalise
from hpbgpu.text.processing import TextProcessor
from hpbgpu.translation.inputs import Reading

if TYPE_CHECKING:
    from hpbgpu.adapt.corrections import Learner
    from hpbgpu.adapt.glossary import Glossary
    from hpbgpu.adapt.store import Correction, Store
    from hpbgpu.adapt.terms import TermMarker

_TAG = re.compile(r"</?\w[^<>]*>")


class Adapter:
    """`folder` is the model's. Its corrections are looked up afresh for each call, so those that
    another process adds count at once."""

    def __init__(
        self, model: Model, system: System, text: TextProcessor, folder: Path | None
    ) -> None:
        self._model, self._system, self._text, self._folder = model, system, text, folder

    @cached_property
    def glossary(self) -> Glossary | None:
        """The model's own."""
        if not (part := self._model.parts.get("glossary")):
            return None
        from hpbgpu.adapt.glossary import Glossary

        return Glossary.of_part(part)

    def learn(self, pairs: Sequence[tuple[str, str]]) -> None:
        """Nothing is learnt if any pair is faulty."""
        assert self._folder is not None
        for number, pair in enumerate(pairs, 1):
            if not all(map(str.strip, pair)) or re.search("[\0\ud800-\udfff]", "".join(pair)):
                raise HpbgpuError(
                    f"Pair {number} has a side that is blank or not text. Give both as text."
                )
        self._learner.learn(self._folder, pairs)

    def adapted(self, readings: list[Reading], glossary: Glossary | None = None) -> list[Reading]:
        """Lattices stay as they are, and so do the tokens of a given tree."""
        if glossary and any(each.arcs or each.segment.tree for each in readings):
            raise HpbgpuError(
                "A glossary needs text, and not lattices or trees. Leave out one of them."
            )
        if glossary := glossary or self.glossary:
            readings = [self._with_terms(each, glossary) for each in readings]
        if self._folder is None or not (self._folder / CORRECTIONS).exists():
            return readings
        if any(each.arcs for each in readings):
            return readings
        from hpbgpu.adapt.store import reading

        with reading(self._folder) as store:
            return self._with_corrections(readings, store) if store else readings

    @cached_property
    def _learner(self) -> Learner:
        from hpbgpu.adapt.corrections import Learner

        return Learner(self._model, self._system, self._text)

    @cached_property
    def _marker(self) -> TermMarker:
        from hpbgpu.adapt.terms import TermMarker

        return TermMarker(self._text, self._system.source, self._system.target)

    def _with_terms(self, read: Reading, glossary: Glossary) -> Reading:
        if read.arcs or read.segment.tree:
            return read
        line, tokens, spans = self._marker.mark(glossary, read.text, read.line)
        return read._replace(segment=Segment(tokens), line=line, spans=spans)

    def _with_corrections(self, readings: list[Reading], store: Store) -> list[Reading]:
        from hpbgpu.adapt.corrections import source_key
        from hpbgpu.adapt.phrases import learnt_offers

        keys = [source_key(each.text) for each in readings]
        untagged = {key: source_key(_TAG.sub("", key)) for key in keys if "<" in key}
        found = store.corrections([*keys, *untagged.values()])
        exact = {correction.source: correction for correction in found}
        offers = learnt_offers(store, [each.segment.tokens for each in readings])
        adapted = []
        for read, key, by_token in zip(readings, keys, offers, strict=True):
            tokens = list(read.segment.tokens)
            for place, some in by_token.items():
                if not isinstance(tokens[place], OfferingToken):
                    tokens[place] = OfferingToken.of(tokens[place], some)
            segment = Segment(tokens, read.segment.tree)
            correction = exact.get(key) or self._tagged(exact.get(untagged.get(key, "")), read)
            adapted.append(read._replace(segment=segment, correction=correction))
        return adapted

    def _tagged(self, correction: Correction | None, read: Reading) -> Correction | None:
        """A memory or a reviewed file gives its pairs with no formatting. The line's tags go into
        the correction by its links, if that leaves its text as it is."""
        from hpbgpu.adapt.corrections import source_key

        if not correction or self._text.source_tokens(correction.source) != read.line.tokens:
            return None
        tokens = self._text.target_tokens(normalise(correction.target))
        links = correction.links_within(len(read.line.tokens), len(tokens))
        text = self._text.write(tokens, read.line, links).text
        is_same = source_key(_TAG.sub("", text)) == source_key(correction.target)
        return correction._replace(target=text) if is_same else None
