"""A saved model's score, by sacreBLEU itself."""

from sacrebleu import BLEU

from hpbgpu import Translator


def bleu_of(model, source, references):
    """Lines whose references are all blank are left out."""
    rows = [row for row in zip(source, *references, strict=True) if any(row[1:])]
    source, *references = zip(*rows, strict=True)
    return BLEU(tokenize="none").corpus_score(Translator.load(model).translate(source), references)
