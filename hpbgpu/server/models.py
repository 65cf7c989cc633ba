"""The models that are served: which one a request means, and what each can do for it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property, partial

from hpbgpu.adapt.glossary import Glossary
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.documents.filling.files import fill_text
from hpbgpu.documents.filling.passages import translate_texts
from hpbgpu.server.batching import Batcher
from hpbgpu.server.protocol import Detection, Language, LinkedLine, invalid
from hpbgpu.text.languages import distance, name_of
from hpbgpu.text.raw.scripts import is_unspaced
from hpbgpu.text.tokens import bare
from hpbgpu.translation.engine import Engine

_DETECTED_CHARACTERS = 2000
_UNSTATED = "src", "tgt"  # the codes of an imported model


def lines_of(text: str) -> list[str]:
    """Those that are translated, each on its own."""
    return [line for line in re.split("[\r\n]", text) if line.strip()]


class Served:
    def __init__(self, engine: Engine, glossary: Glossary | None) -> None:
        self.engine, self._batcher = engine, Batcher(engine, glossary)
        self.source, self.target = (
            engine.model.languages if all(engine.model.languages) else _UNSTATED
        )

    def texts(self, texts: list[str], alternatives: int) -> tuple[list[str], list[list[str]]]:
        """Each text's translation, and its alternatives. They differ in all of its lines."""
        if not alternatives:
            return translate_texts(texts, self._batcher.best, all_lines=True), []
        lists: dict[str, list[str]] = {}

        def ranked(rank: int, lines: list[str]) -> list[str]:
            if not lists:
                found = self._batcher.lists(lines, 1 + alternatives)
                lists.update(zip(lines, ([e.text for e in each] for each in found), strict=True))
            return [lists[line][min(rank, len(lists[line]) - 1)] for line in lines]

        ranks = [
            translate_texts(texts, partial(ranked, rank), all_lines=True)
            for rank in range(1 + alternatives)
        ]
        return ranks[0], [list(dict.fromkeys(each))[1:] for each in zip(*ranks, strict=True)]

    def html(self, texts: list[str]) -> list[str]:
        request = self.engine.document_request("q")
        return [fill_text(text, "html", request, self._batcher.best) for text in texts]

    def linked(self, texts: list[str]) -> list[LinkedLine]:
        lines = [line for text in texts for line in lines_of(text)]
        # Where spaces don't part the words, the model's tokens do.
        by_token = self._writes_unspaced or any(map(is_unspaced, set("".join(lines))))
        found = self._batcher.lists(lines, 1, "tokens" if by_token else "words")
        return [
            LinkedLine(
                q=line,
                translatedText=best.text,
                source=list(map(bare, best.source)),
                target=list(map(bare, best.target)),
                links=list(best.links),
            )
            for line, (best,) in zip(lines, found, strict=True)
        ]

    def known_shares(self, text: str) -> tuple[float, float]:
        """How much of the text's letters stands in known words of the source and of the target."""
        processor, shares = self.engine.text.unsplit, []
        sides = processor.source_tokens(text), processor.target_tokens(text)
        for tokens, known in zip(sides, self._words, strict=True):
            words = [word.casefold() for word in map(bare, tokens) if word[:1].isalpha()]
            shares.append(sum(len(w) for w in words if w in known) / max(sum(map(len, words)), 1))
        return shares[0], shares[1]

    @cached_property
    def _writes_unspaced(self) -> bool:
        initials = [word[0] for word in self.engine.system.target.words if word.isalpha()]
        return 4 * sum(map(is_unspaced, initials)) > len(initials)

    @cached_property
    def _words(self) -> list[set[str]]:
        sides = self.engine.system.source, self.engine.system.target
        return [{bare(word).casefold() for word in side.words} for side in sides]


class Models:
    def __init__(self, served: Sequence[Served]) -> None:
        self._served = served
        self.pairs = [(each.source, each.target) for each in served]
        if twice := [pair for pair in self.pairs if self.pairs.count(pair) > 1]:
            raise HpbgpuError(
                f"Two models translate {' into '.join(twice[0])}, and a request can't tell them "
                "apart. Serve them on different ports."
            )

    def languages(self) -> list[Language]:
        codes = dict.fromkeys(code for pair in self.pairs for code in pair)
        return [
            Language(
                code=code,
                name=name_of(code) or code,
                targets=[t for s, t in self.pairs if s == code],
            )
            for code in codes
        ]

    def detect(self, texts: list[str]) -> list[Detection]:
        """Among the served languages, the likeliest first."""
        text, shares = " ".join(" ".join(texts)[:_DETECTED_CHARACTERS].split()), dict[str, float]()
        for each, pair in zip(self._served, self.pairs, strict=True):
            for code, share in zip(pair, each.known_shares(text), strict=True):
                shares[code] = max(shares.get(code, 0), share)
        ranked = sorted(shares.items(), key=lambda item: -item[1])
        return [Detection(language=code, confidence=round(100 * share)) for code, share in ranked]

    def pick(self, source: str, target: str, texts: list[str]) -> tuple[Served, Detection | None]:
        """Any name or code of a language will do. With `auto`, also what was detected."""
        detections: list[Detection | None] = [*self.detect(texts)] if source == "auto" else [None]
        for detection in detections:
            wanted = detection.language if detection else source
            misfits = {
                each: near + far
                for each in self._served
                if (near := distance(wanted, each.source)) is not None
                and (far := distance(target, each.target)) is not None
            }
            if misfits:
                return min(misfits, key=misfits.__getitem__), detection
        served = ", ".join(f"{source} to {target}" for source, target in self.pairs)
        raise invalid(f"that pair of languages is not supported. This server has {served}")
