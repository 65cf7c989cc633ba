"""Scores for people, from sacreBLEU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hpbgpu.corpus.references import scorable
from hpbgpu.text.processing import TextProcessor


def score(
    hypotheses: Sequence[str], references: Sequence[Sequence[str]], text: TextProcessor | str
) -> dict[str, Any]:
    """`text` is the model's processor, or the name of one of sacreBLEU's tokenisers."""
    from sacrebleu.metrics import BLEU, CHRF

    lines_given = len(hypotheses)
    if any(line.strip() for lines in references for line in lines):
        hypotheses, references = scorable(hypotheses, references)
    blank = lines_given - len(hypotheses)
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
        **({"blank_references": blank} if blank else {}),
    }


def describe(metrics: dict[str, Any]) -> str:
    scores = "BLEU {bleu:.2f}  chrF {chrf:.2f}  chrF++ {chrfpp:.2f}  {signature}".format_map(
        metrics
    )
    blank = metrics.get("blank_references")
    return f"{scores}  (blank references left out: {blank})" if blank else scores
