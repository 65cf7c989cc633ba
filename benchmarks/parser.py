"""The tagger's and parser's accuracy and speed on one core.

    python -m benchmarks.parser TRAIN TEST --cache DIR [--beam N] [--moses]

Both are CoNLL-U files, and TEST may be `held-out`: the sentences of TRAIN that chose the epoch.
Tags are predicted, punctuation counts, and labels are compared without their subtypes. With
--moses the text is cut as translation corpora are; otherwise the words are the treebank's.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.parser.analyser import Analyser
from hpbgpu.parser.conllu import read_conllu
from hpbgpu.parser.retokenise import moses_tokens, tree_over
from hpbgpu.parser.stages import parser_part
from hpbgpu.parser.trees import LABELS, Trees
from hpbgpu.settings.preorder import ParserSettings
from hpbgpu.stages.cache import Stages


def accuracies(found: Trees, gold: Trees) -> dict[str, float]:
    relations = np.array([label.partition(":")[0] for label in LABELS])
    attached = found.heads == gold.heads
    labelled = attached & (relations[found.labels] == relations[gold.labels])
    right = {"tags": found.tags == gold.tags, "UAS": attached, "LAS": labelled}
    return {name: 100 * float(words.mean()) for name, words in right.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train")
    parser.add_argument("test")
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--beam", type=int, nargs="+", default=[ParserSettings().beam])
    parser.add_argument("--moses", action="store_true")
    given = parser.parse_args()
    analyser = Analyser(parser_part(Stages(given.cache), given.train, ParserSettings(), Runtime()))
    if given.test == "held-out":
        from hpbgpu.parser.training import held_out

        treebank = [sentence for sentence in read_conllu(Path(given.train)) if sentence.words]
        treebank = [treebank[place] for place in held_out(len(treebank))]
    else:
        treebank = list(read_conllu(Path(given.test)))
    sentences = [moses_tokens(sentence) if given.moses else sentence.words for sentence in treebank]
    gold = Trees.concatenate(list(map(tree_over, treebank, sentences)))
    analyser.parse(sentences[:1])  # loads the kernels
    for analyser.beam in given.beam:
        with threadpool_limits(1):
            clock = time.process_time()
            found = analyser.parse(sentences)
            speed = len(gold.tags) / (time.process_time() - clock)
        figures = ", ".join(
            f"{name} {share:.2f}" for name, share in accuracies(found, gold).items()
        )
        print(f"beam {analyser.beam}: {figures}, {speed:.0f} words a CPU second")


if __name__ == "__main__":
    main()
