"""The measures of a test set, as statistics of each sentence that any sample can sum.

sacreBLEU does the counting, through the methods that its own significance tests use.
"""

from __future__ import annotations

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sacrebleu.metrics import BLEU, CHRF, TER

from hpbgpu.core.arrays import Array
from hpbgpu.core.folders import user_cache, write_text
from hpbgpu.core.parts import digest
from hpbgpu.report.word_order import ALPHA, BETA, ribes

TITLES = {"bleu": "BLEU", "chrf": "chrF", "chrfpp": "chrF++", "ter": "TER", "ribes": "RIBES"}
_CACHE_VERSION = 1  # raise it when `ribes` changes


class Measure(ABC):
    def __init__(self, key: str, signature: str, references: Sequence[Sequence[str]]) -> None:
        self.key, self.signature = key, signature
        self._references = list(zip(*references, strict=True))
        self._identity = digest([_CACHE_VERSION, key, signature, references])
        # Runs agree on many sentences, and those are counted once.
        self._counted: dict[tuple[int, str], Sequence[float]] = {}

    @abstractmethod
    def score(self, totals: Sequence[float]) -> float:
        """From summed statistics."""

    @abstractmethod
    def _count(self, sentence: int, hypothesis: str) -> Sequence[float]: ...

    def statistics(self, hypotheses: Sequence[str]) -> Array:
        """(sentences, statistics). They are kept on disk under the texts and the signature."""
        path = user_cache() / "scores" / f"{digest([self._identity, hypotheses])}.json"
        with suppress(OSError, ValueError):
            rows = json.loads(path.read_bytes())
            self._counted.update(zip(enumerate(hypotheses), rows, strict=True))
            return np.array(rows, np.float64)
        for key in enumerate(hypotheses):
            if key not in self._counted:
                self._counted[key] = self._count(*key)
        rows = [self._counted[key] for key in enumerate(hypotheses)]
        with suppress(OSError):
            write_text(path, json.dumps(rows))
        return np.array(rows, np.float64)


class _Sacre(Measure):
    def __init__(self, key: str, metric: Any, references: Sequence[Sequence[str]]) -> None:
        metric.num_refs = len(references)
        super().__init__(key, str(metric.get_signature()), references)
        self._metric, self._prepared = metric, dict[int, Any]()

    def score(self, totals: Sequence[float]) -> float:
        return float(self._metric._compute_score_from_stats(totals).score)

    def _count(self, sentence: int, hypothesis: str) -> Sequence[float]:
        metric = self._metric
        if sentence not in self._prepared:
            lines = list(map(metric._preprocess_segment, self._references[sentence]))
            self._prepared[sentence] = metric._extract_reference_info(lines)
        line = metric._preprocess_segment(hypothesis)
        return metric._compute_segment_statistics(line, self._prepared[sentence])


class _Ribes(Measure):
    def __init__(self, bleu: BLEU, references: Sequence[Sequence[str]]) -> None:
        signature = f"nrefs:{len(references)}|case:mixed|tok:{bleu.tokenizer_signature}"
        super().__init__("ribes", f"{signature}|alpha:{ALPHA}|beta:{BETA}", references)
        self._tokenizer = bleu.tokenizer

    def score(self, totals: Sequence[float]) -> float:
        return 100 * totals[0] / totals[1]

    def _count(self, sentence: int, hypothesis: str) -> Sequence[float]:
        lines = (hypothesis, *self._references[sentence])
        words, *references = (self._tokenizer(line).split() for line in lines)
        return ribes(words, references), 1


def measures(references: Sequence[Sequence[str]], signature: str, ter: bool) -> list[Measure]:
    """`signature` is that of the runs' own BLEU, whose tokeniser is taken over."""
    recorded = re.search(r"tok:([^|]*)|$", signature)[1] or ""  # type: ignore[index]
    tokenizer = next((name for name in BLEU.TOKENIZERS if recorded.startswith(name)), "none")
    bleu = BLEU(tokenize=tokenizer, force=True)
    found: list[Measure] = [_Sacre("bleu", bleu, references), _Sacre("chrf", CHRF(), references)]
    found.append(_Sacre("chrfpp", CHRF(word_order=2), references))
    if ter:
        unspaced = tokenizer in ("zh", "char", "ja-mecab")
        found.append(_Sacre("ter", TER(normalized=unspaced, asian_support=unspaced), references))
    return [*found, _Ribes(bleu, references)]
