"""Between the package's arrays and the oracle's plain values."""

import numpy as np

from hpbgpu.align.links import Bitext, sorted_links
from hpbgpu.core.arrays import Ragged
from hpbgpu.grammar.table import SHAPE
from hpbgpu.model.folder import replace_manifest, store_parts
from hpbgpu.search.contract import CELL, COPY, GLUE, RULE, TABLE
from hpbgpu.text.vocabulary import BEGIN, BLANK, END, GAP, UNKNOWN, Vocabulary
from tests.oracles import naive

RESERVED_IDS = {None: BLANK, naive.BEGIN: BEGIN, naive.END: END, naive.UNKNOWN: UNKNOWN}


def word_ids(vocabulary, words):
    return [RESERVED_IDS.get(word, vocabulary.ids.get(word, UNKNOWN)) for word in words]


def spellings(vocabulary):
    """The word of each id, with the oracle's names for the reserved ones."""
    names = {number: word for word, number in RESERVED_IDS.items()}
    return [names.get(number, word) for number, word in enumerate(vocabulary.words)]


def rows_of(ragged):
    values, offsets = ragged.values.tolist(), ragged.offsets.tolist()
    return [values[offsets[row] : offsets[row + 1]] for row in range(ragged.rows)]


def read_corpus(*paths):
    """`naive.Pair`s from the files of the source, the target and the links."""
    columns = (path.read_text("utf-8").removesuffix("\n").split("\n") for path in paths)
    return list(map(naive.Pair.parse, *columns))


def bitext_of(corpus):
    """The `Bitext` of some `naive.Pair`s, and its two vocabularies."""
    words = Vocabulary(), Vocabulary()
    sides = [words[side].encode([pair[side] for pair in corpus], grow=True) for side in range(2)]
    links = Ragged.from_lengths(
        np.array([link for pair in corpus for link in pair.links]).reshape(-1, 2),
        [len(pair.links) for pair in corpus],
    )
    return Bitext(*sides, sorted_links(links.owners(), links.values, len(corpus))), *words


def rules_of(table, source, target):
    """A `naive.Rule` for each row of a rule table."""
    sides = rows_of(table.sources.sequences(table.source_nodes(np.arange(len(table.targets)))))
    word_runs = rows_of(table.runs.sequences(np.arange(table.runs.size)))
    links, gaps = rows_of(table.shapes.links), table.shapes.gaps().tolist()
    rules = []
    for side, row, scores in zip(sides, table.targets.tolist(), table.scores.tolist(), strict=True):
        left = [side[:i].count(GAP) if w == GAP else source.words[w] for i, w in enumerate(side)]
        right = [target.words[word] for word in word_runs[row[0]]]
        for (position, _), word_run in zip(gaps[row[SHAPE]], row[1:SHAPE], strict=True):
            right += [left[position]] * (position >= 0) + [
                target.words[w] for w in word_runs[word_run]
            ]
        rule_links = frozenset(map(tuple, links[row[SHAPE]]))
        rules.append(naive.Rule(tuple(left), tuple(right), rule_links, tuple(scores)))
    return rules


def derivations_of(found, rules):
    """The derivation behind each row of some `Translations`. `rules` is from `rules_of`."""
    batch, derivations = found.trace.batch, []
    for sentence, tour in zip(found.sentences, rows_of(found.trace.tours), strict=True):
        visits, blocks = iter(tour), []
        first = int(batch.sentences.offsets[sentence]) + 1

        def read(visits=visits, blocks=blocks, first=first):
            edge = found.trace.edges[next(visits)[0]]
            children = []
            for _ in range(np.count_nonzero(edge[RULE + 1 : CELL])):
                children.append(read())
                next(visits)
            kind, row = batch.rules.kind[edge[RULE]], batch.rules.row[edge[RULE]]
            if kind == GLUE:
                blocks.append(children[1])
            if kind not in (TABLE, COPY):
                return None
            token, width = divmod(int(edge[CELL]), batch.stride)
            rule = rules[row] if kind == TABLE else naive.copy_rule(batch.spellings[row])
            children.sort(key=lambda child: child.span.start)
            return naive.Tree.of(rule, range(token - first, token - first + width), children)

        read()
        derivations.append(tuple(blocks))
    return derivations


def save_unchecked(model, folder):
    """Writes a model that may be damaged, which `save_model` would refuse."""
    replace_manifest(folder, store_parts(model, folder))


def listed_ngrams(words, model):
    """As `naive.BackoffModel.listed`."""
    names, trie = spellings(words), model.trie
    ngrams = rows_of(trie.sequences(np.arange(trie.size)))
    values = zip(model.log_prob / np.log(10), model.backoff / np.log(10), strict=True)
    spelled = (tuple(names[word] for word in ngram) for ngram in ngrams)
    return {k: v for k, v in zip(spelled, values, strict=True) if k not in ((), (None,))}
