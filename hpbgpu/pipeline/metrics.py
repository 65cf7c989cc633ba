"""Scores for people, from sacreBLEU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


def score(
    hypotheses: Sequence[str], references: Sequence[Sequence[str]], tokenizer: str
) -> dict[str, Any]:
    from sacrebleu.metrics import BLEU, CHRF

    bleu, chrf = BLEU(tokenize=tokenizer, force=True), CHRF()
    result = bleu.corpus_score(hypotheses, references)
    return {
        "bleu": result.score,
        "chrf": chrf.corpus_score(hypotheses, references).score,
        "length_ratio": result.ratio,
        "signature": str(bleu.get_signature()),
        "chrf_signature": str(chrf.get_signature()),
    }


def describe(metrics: dict[str, Any]) -> str:
    return f"BLEU {metrics['bleu']:.2f}  chrF {metrics['chrf']:.2f}  {metrics['signature']}"
