"""Scores for people, from sacreBLEU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hpbgpu.text.processing import TextProcessor


def score(
    hypotheses: Sequence[str], references: Sequence[Sequence[str]], text: TextProcessor | str
) -> dict[str, Any]:
    """`text` is the model's processor, or the name of one of sacreBLEU's tokenisers."""
    from sacrebleu.metrics import BLEU, CHRF

    if isinstance(text, TextProcessor):
        references = [list(map(text.reference_text, lines)) for lines in references]
        text = text.bleu_tokenizer
    bleu, chrf, chrfpp = BLEU(tokenize=text, force=True), CHRF(), CHRF(word_order=2)
    result = bleu.corpus_score(hypotheses, references)
    return {
        "bleu": result.score,
        "chrf": chrf.corpus_score(hypotheses, references).score,
        "length_ratio": result.ratio,
        "signature": str(bleu.get_signature()),
        "chrf_signature": str(chrf.get_signature()),
        "chrfpp": chrfpp.corpus_score(hypotheses, references).score,
        "chrfpp_signature": str(chrfpp.get_signature()),
    }


def describe(metrics: dict[str, Any]) -> str:
    return "BLEU {bleu:.2f}  chrF {chrf:.2f}  chrF++ {chrfpp:.2f}  {signature}".format_map(metrics)
