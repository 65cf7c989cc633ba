"""The features of Germann (2012), section 2.5, a word at a time. Nothing comes from the package."""

import math
from collections import Counter
from fractions import Fraction

from tests.oracles import naive


def marked(sentence):
    return (naive.BEGIN, *sentence, naive.END)


def fluency(model, text):
    """A sentence's reward and penalty. Unigram probabilities are add-one counts in `text`."""
    counts = Counter(word for sentence in text for word in marked(sentence)[1:])
    counts.update({ngram[0] for ngram in model.listed} - {naive.BEGIN} | {naive.UNKNOWN})

    def values(sentence):
        words = marked(word if (word,) in model.listed else naive.UNKNOWN for word in sentence)
        ratios = [
            math.log(10) * model.log10(words[max(0, i - model.order + 1) : i], words[i])
            - math.log(counts[words[i]] / counts.total())
            for i in range(1, len(words))
        ]
        return [sum(max(ratio, 0) for ratio in ratios), sum(min(ratio, 0) for ratio in ratios)]

    return values


def log_cdf(seen, trials, chance):
    """Exact, for a `Fraction`."""
    terms = (
        math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k) for k in range(seen + 1)
    )
    total = Fraction(sum(terms))
    return math.log(total.numerator) - math.log(total.denominator)


def count_distribution(text, order, lowest):
    counts = Counter(
        words[span.start : span.stop]
        for words in map(marked, text)
        for span in naive.spans(len(words), order)
    )
    counts[()] = sum(len(sentence) + 1 for sentence in text)

    def value(ngram):
        if not counts[ngram[:-1]]:
            return 0
        chance = Fraction(counts[ngram[1:]], counts[ngram[1:-1]])
        return max(log_cdf(counts[ngram], counts[ngram[:-1]], chance), lowest)

    known = {}

    def values(sentence):
        words = marked(sentence)
        orders = [
            list(zip(*(words[i:] for i in range(n)), strict=False)) for n in range(2, order + 1)
        ]
        known.update(
            {ngram: value(ngram) for ngrams in orders for ngram in ngrams if ngram not in known}
        )
        return [sum(map(known.get, ngrams)) for ngrams in orders]

    return values


def normalised(oracle, by_target):
    """The paper's values, times the source length. `by_target` says which it divides by the
    target length; the others it divides by the source length."""

    def values(arcs, derivation):
        source = max(sum(len(phrase.arcs) for phrase in derivation), 1)
        target = max(len(naive.translation(derivation)), 1)
        pairs = zip(oracle(arcs, derivation), by_target, strict=True)
        return [source * value / (target if divided else source) for value, divided in pairs]

    return values
