"""The page that explains translations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.model.description import Model
from hpbgpu.reordering.orientation.feature import OrientationFeature
from hpbgpu.report.derivations import Node, read_nodes, top_blocks
from hpbgpu.report.pages import render
from hpbgpu.report.phrases import PhraseTable, phrase_table, value_names
from hpbgpu.report.priors import priors
from hpbgpu.report.source_order import View, source_order_view
from hpbgpu.report.titles import title
from hpbgpu.search.protocols import Segment
from hpbgpu.search.translations import Trace
from hpbgpu.search.word_links import in_original, word_links
from hpbgpu.text.lattice import Lattice
from hpbgpu.text.morphology.reader import as_given
from hpbgpu.text.tokens import bare
from hpbgpu.translation.engine import Engine

if TYPE_CHECKING:
    from hpbgpu.adapt.glossary import Glossary
    from hpbgpu.report.orientations import Orientation

MOST_LINES, MOST_WORDS = 200, 150  # the grid grows with the square of a line's length
_ORIENTATIONS = [f"{side} {kind}" for side in ("left", "right") for kind in "MSD"]
_SPAN_VALUES = ["blocks", "unlinked words", "near swaps", "all swaps"]
_MOST_REASONS = 3


class Score(NamedTuple):
    name: str
    value: float
    weight: float


class RunnerUp(NamedTuple):
    text: str
    total: float
    reasons: list[tuple[str, float]]  # the features that differ most, weighted, from the best


@dataclass
class Explanation:
    line: int
    text: str
    problem: str = ""  # why there is nothing more
    translation: str = ""
    correction: str = ""  # what `decode` writes in its place
    derived: str = ""  # the translation that the rules make, if the neural search wrote another
    total: float = 0
    view: View | None = None  # how the source was reordered first
    source: Sequence[str] = ()  # in its new order, unless the decoder chose that from a lattice
    target: Sequence[str] = ()
    nodes: Sequence[Node] = ()  # those with numbers
    blocks: Sequence[Node] = ()
    word_links: Sequence[Sequence[int]] = ()
    node_scores: dict[Node, float] = field(default_factory=dict)
    orientations: dict[str, list[Orientation]] = field(default_factory=dict)  # by feature
    priors: dict[str, list[list[float]]] = field(default_factory=dict)  # where they are known
    phrases: PhraseTable | None = None  # from the stack decoder, in place of a tree
    scores: Sequence[Score] = ()
    runners_up: Sequence[RunnerUp] = ()

    def links(self) -> dict[tuple[int, int], Node]:
        """Each link, and the rule that made it."""
        writers = {symbol: node for node in self.nodes for symbol in node.target}
        return {(source, target): writers[target] for source, target in self.word_links}

    def glue_score(self) -> float:
        return sum(score for node, score in self.node_scores.items() if not node.number)

    def gaps(self) -> dict[Node, Orientation]:
        """By the node that fills it. All models agree on a gap's own orientations."""
        return {gap.node: gap for gaps in self.orientations.values() for gap in gaps}


class Explainer:
    def __init__(self, engine: Engine, glossary: Glossary | None = None) -> None:
        self._reader = engine.reader("text", glossary)
        model, system = engine.model, engine.system
        self._engine, self._model, self._text = engine, model, engine.text
        # Rules are shown with the weights of the last pass, so that the page adds up.
        self._weights = np.array(model.final_weights())
        self._system = replace(system, weights=self._weights[: len(system.weights)])
        self._in_phrases = model.decoder == "stack"
        self._oriented = [
            f for f in system.features if isinstance(f, OrientationFeature) and not self._in_phrases
        ]
        self._priors = priors(model, system)
        self._transfer = engine.decoder.transfer
        if self._oriented and self._transfer is None:
            from hpbgpu.core.transfer import Transfer

            self._transfer = Transfer(engine.runtime.device)

    def explain(self, number: int, line: str, runners_up: int) -> Explanation:
        system, (read,) = self._system, self._reader.read_all([line])
        source = read.segment.tokens
        if not source:
            return Explanation(number, line, "This line has no words.")
        if len(source) > MOST_WORDS:
            problem = f"This line has {len(source)} words, and at most {MOST_WORDS} can be shown."
            return Explanation(number, line, problem + " Split it.")
        (given,), origins = self._engine.prepare([Segment(source)])
        decoder, view = (
            self._engine.decoder,
            source_order_view(self._engine, source, given, origins),
        )
        found = self._engine.decode([given], 1 + runners_up)
        trace, values = found.trace, found.values
        assert trace is not None and values is not None
        tokens = found.tokens(system.target)
        links = in_original(word_links(found), found.sentences, origins)
        texts = [
            self._text.write(each, read.line, read.line_links(links.row(row))).text
            for row, each in enumerate(tokens)
        ]
        nodes, derived = read_nodes(trace, 0, 0), found.as_derived()
        words = derived.tokens(system.target)[0]
        by_edge = np.concatenate(list(trace.values.values()), axis=1) @ system.weights
        unlisted = decoder.unlisted_scores(trace.batch, trace.edges)
        scores = list(map(Score, self._names(), values[0].tolist(), self._weights.tolist()))
        if arcs := sum(float(unlisted[node.edge]) for node in nodes):
            weight = decoder.settings.lattice_weight
            scores.append(Score("search.lattice_weight", arcs / weight, weight))
        by_edge += unlisted
        return Explanation(
            number,
            line,
            translation=texts[0],
            total=float(found.totals[0]),
            view=view,
            source=_shown(source if isinstance(given, Lattice) else given),
            correction=read.correction.target if read.correction else "",
            derived=self._text.target_text(words) if words != tokens[0] else "",
            target=[bare(token) or token for token in words],
            nodes=[node for node in nodes if node.number],
            blocks=list(top_blocks(nodes)),
            word_links=word_links(derived).row(0).tolist(),
            node_scores={node: float(by_edge[node.edge]) for node in nodes},
            orientations=self._orientations(trace, nodes, system.target.lookup(words)),
            priors=self._priors,
            phrases=phrase_table(self._model, system, trace, nodes, self._priors)
            if self._in_phrases
            else None,
            scores=scores,
            runners_up=[
                RunnerUp(text, float(total), self._reasons(row - values[0]))
                for text, total, row in zip(texts[1:], found.totals[1:], values[1:], strict=True)
            ],
        )

    def _orientations(
        self, trace: Trace, nodes: list[Node], words: Array
    ) -> dict[str, list[Orientation]]:
        if not (self._oriented and self._transfer):
            return {}
        from hpbgpu.report.orientations import orientations

        return {
            f.name: orientations(f, trace, nodes, words, self._transfer) for f in self._oriented
        }

    def _names(self) -> list[str]:
        names = []
        for feature, spec in zip(self._system.features, self._model.features, strict=True):
            known = _ORIENTATIONS if feature in self._oriented else value_names(spec)
            known = _SPAN_VALUES if spec.kind == "span" else known
            parts = known if len(known) == feature.size else range(1, feature.size + 1)
            names += [
                f"{feature.name} {part}" if feature.size > 1 else feature.name for part in parts
            ]
        return names + [
            spec.name for spec in self._model.final_features()[len(self._system.features) :]
        ]

    def _reasons(self, difference: Array) -> list[tuple[str, float]]:
        shares = self._model.by_feature(difference * self._weights)
        changes = [(spec.name, float(share.sum())) for spec, share in shares]
        changes.sort(key=lambda change: -abs(change[1]))
        return [change for change in changes[:_MOST_REASONS] if abs(change[1]) >= 0.005]


def _shown(tokens: Sequence[str]) -> list[str]:
    words = (getattr(token, "term", ()) or [token] for token in tokens)
    return [" ".join(bare(as_given(token)) or token for token in some) for some in words]


def page(explanations: Sequence[Explanation], model: Model, folder: str) -> str:
    return render("explain.html", explanations=explanations, title=title(model), folder=folder)
