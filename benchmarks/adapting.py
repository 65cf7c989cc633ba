"""What a glossary and corrections gain, and what they cost.

    python -m benchmarks.adapting MODEL TEXT TEST SOURCE TARGET

TEXT.SOURCE and TEXT.TARGET are sentences and their post-edits. Each row of TEXT.tsv has a line's
number, a term in it and the wanted translation. TEST is the model's own test set.
"""

from __future__ import annotations

import argparse
import re
import shutil
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import sacrebleu

from hpbgpu import Translator
from hpbgpu.corpus.files import read_parallel
from hpbgpu.corpus.parallel import ParallelText
from hpbgpu.text.lines import read_lines

_LARGE = 100_000  # terms


def bleu(lines: list[str], text: ParallelText) -> str:
    return f"BLEU {sacrebleu.corpus_bleu(lines, text.targets).score:.2f}"


def glossaries(model: Path, text: ParallelText, rows: list[list[str]], scratch: Path) -> None:
    """The glossary has every term with all of its translations, so a line may get another's."""
    terms = defaultdict[str, list[str]](list)
    for _, source, target in rows:
        terms[source.lower()].append(target.lower())
    listed = "".join(f"{source}\t{target}\n" for _, source, target in rows)
    (scratch / "small.tsv").write_text(listed, "utf-8")
    listed += "".join(f"term{number} of\tword{number}\n" for number in range(_LARGE - len(rows)))
    (scratch / "large.tsv").write_text(listed, "utf-8")

    def report(name: str, lines: list[str], seconds: float = 0) -> None:
        outputs = [lines[int(number) - 1].lower() for number, _, _ in rows]
        wanted = np.array([row[2].lower() in out for row, out in zip(rows, outputs, strict=True)])
        allowed = [
            any(t in out for t in terms[r[1].lower()]) for r, out in zip(rows, outputs, strict=True)
        ]
        print(
            f"{name}: {bleu(lines, text)}; as allowed {np.mean(allowed):.1%}; as wanted "
            f"{wanted.mean():.1%}, and {wanted[is_word].mean():.1%} of whole words"
            + f"; {seconds:.1f} s"
            * bool(seconds)
        )

    is_word = [
        bool(re.search(rf"(?i)\b{re.escape(term)}s?\b", text.source[int(number) - 1]))
        for number, term, _ in rows
    ]
    print(f"{len(rows)} terms, of which {sum(is_word)} stand in their lines as words, or with -s")
    plain = Translator.load(model, threads=1)
    plain.translate(text.source[:50], glossary=scratch / "small.tsv")
    started = time.process_time()
    by_line, between = plain.translate(text.source), time.process_time()
    lines = plain.translate(text.source, glossary=scratch / "large.tsv")
    report(f"{_LARGE} terms", lines, time.process_time() - between)
    report("no glossary", by_line, between - started)
    for number in {number for number, _, _ in rows}:
        wanted = defaultdict[str, list[str]](list)
        for _, source, target in (row for row in rows if row[0] == number):
            wanted[source].append(target)
        line = int(number) - 1
        (by_line[line],) = plain.translate([text.source[line]], glossary=wanted)
    report("each line's own terms", by_line)


def corrections(model: Path, text: ParallelText, test: ParallelText) -> None:
    translator, lines, seconds = Translator.load(model, threads=1), [], []
    print(f"unchanged: {bleu(translator.translate(test.source), test)} on its own test set")
    for source, target in zip(text.source, text.targets[0], strict=True):
        lines += translator.translate([source])
        clock = time.perf_counter()
        translator.learn([source], [target])
        seconds.append(time.perf_counter() - clock)
    exact = np.mean(np.array(translator.translate(text.source)) == text.targets[0])
    print(f"learning each line after it: {bleu(lines, text)}; {exact:.1%} come back exactly")
    print(f"afterwards: {bleu(translator.translate(test.source), test)} on its own test set")
    print(
        f"one correction: median {np.median(seconds[:100]):.3f} s in the first 100, and "
        f"{np.median(seconds[-100:]):.3f} s in the last; at most {max(seconds):.3f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "text", "test", "source", "target"):
        parser.add_argument(name)
    given = parser.parse_args()
    text, test = (
        read_parallel(name, given.source, given.target, "utf-8")
        for name in (given.text, given.test)
    )
    rows = [line.split("\t") for line in read_lines(Path(f"{given.text}.tsv"))]
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(shutil.copytree(given.model, Path(scratch, "model")))
        glossaries(model, text, rows, Path(scratch))
        corrections(model, text, test)


if __name__ == "__main__":
    main()
