"""Tillmann (2004), as slowly and plainly as the paper says it. Nothing here is the package's."""

import math
from collections import Counter

from tests.oracles import naive


def counts(corpus, longest, loose):
    """N, N_L and N_R, each by (source words, target words)."""
    seen, left, right = Counter(), Counter(), Counter()
    for pair in corpus:
        listed = naive.blocks(pair, (longest, longest), loose)
        for source, target in listed:
            block = pair.source[source.start : source.stop], pair.target[target.start : target.stop]
            before = [theirs for theirs, below in listed if below.stop == target.start]
            seen[block] += 1
            left[block] += any(theirs.start == source.stop for theirs in before)
            right[block] += any(theirs.stop == source.start for theirs in before)
    return seen, left, right


class BlockModel:
    def __init__(self, corpus, lm, alphas, variant, longest, loose, least, least_left, floor, full):
        seen, self.left, self.right = counts(corpus, longest, loose)
        kept = {block: count for block, count in seen.items() if count >= least}
        self.unigram = {block: math.log(n / sum(kept.values())) for block, n in kept.items()}
        self.lm, self.alphas, self.floor, self.full = lm, alphas, floor, full
        self.variant, self.least_left = variant, least_left

    def options(self, sentence, start):
        """(start, end, block). A word that no block translates alone is copied."""
        found = [
            (start, start + len(block[0]), block)
            for block in self.unigram
            if sentence[start : start + len(block[0])] == block[0]
        ]
        if start < len(sentence) and all(end > start + 1 for _, end, _ in found):
            found.append((start, start + 1, (sentence[start : start + 1],) * 2))
        return found

    def sequences(self, sentence, start=0):
        if start == len(sentence):
            yield []
        for first in self.options(sentence, start):
            yield from ([first, *rest] for rest in self.sequences(sentence, first[1]))
            if self.variant != "s0" and first[2] in self.unigram and self.swaps(first[2]):
                for second in self.options(sentence, first[1]):
                    for rest in self.sequences(sentence, second[1]):
                        yield [second, first, *rest]

    def swaps(self, block):
        return self.left[block] >= self.least_left

    def words(self, history, words):
        known = [word if (word,) in self.lm.listed else naive.UNKNOWN for word in history + words]
        scored = range(len(history), len(known) if self.full else len(history) + 1)
        contexts = (tuple(known[max(0, i - self.lm.order + 1) : i + 1]) for i in scored)
        return math.log(10) * sum(self.lm.log10(ngram[:-1], ngram[-1]) for ngram in contexts)

    def score(self, sequence):
        """Equations 1 to 3. A copy costs 100 in place of p(b), and the end mark is neutral."""
        a0, a1, a2 = (*self.alphas, 0)[:3]
        total, history, previous = 0, (naive.BEGIN,), (None, None)
        for start, end, block in sequence:
            unigram, lm = self.unigram.get(block, 0), self.words(history, block[1])
            met = self.left[block] + self.right[block] if block in self.unigram else 0
            counts = (
                self.right if start == previous[1] else self.left if end == previous[0] else None
            )
            if self.variant == "s1_or" and counts is not None and met:
                total += (
                    a0 * unigram + a1 * lm + a2 * math.log(max(counts[block] / met, self.floor))
                )
            else:
                total += (a0 * unigram + a1 * lm) / (a0 + a1)
            total -= 100 * (block not in self.unigram)
            history, previous = history + block[1], (start, end)
        return total + a1 / (a0 + a1) * self.words(history, (naive.END,))

    def translations(self, sentence):
        """The best total of each text."""
        best = {}
        for sequence in self.sequences(sentence):
            text = " ".join(word for *_, block in sequence for word in block[1])
            best[text] = max(best.get(text, -math.inf), self.score(sequence))
        return best
