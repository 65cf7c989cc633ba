"""Each alignment method's error rate (Och and Ney, 2003) against gold links.

    python -m benchmarks.alignment_error GOLD SOURCE TARGET [--more PREFIX --pairs N]

GOLD.align has `i-j` for a sure link and `i?j` for a possible one. The aligner learns from the
text of GOLD, and from the first N pairs of PREFIX.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

from hpbgpu.align.links import format_links
from hpbgpu.corpus.files import read_parallel
from hpbgpu.settings.tables import AlignSettings
from hpbgpu.text.lines import read_lines
from hpbgpu.training.by_line import train_aligner


def error_rate(found: list[str], gold: list[str]) -> float:
    ours, marked = (
        {(line, link) for line, links in enumerate(lines) for link in links.split()}
        for lines in (found, gold)
    )
    sure = {(line, link) for line, link in marked if "-" in link}
    possible = {(line, link.replace("?", "-")) for line, link in marked}
    return 1 - (len(ours & sure) + len(ours & possible)) / (len(ours) + len(sure))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("gold", "source", "target", "--more"):
        parser.add_argument(name)
    parser.add_argument("--pairs", type=int, default=3000)
    given = parser.parse_args()
    languages, gold = [given.source, given.target], read_lines(Path(f"{given.gold}.align"))
    text = read_parallel(given.gold, given.source, given.target, "utf-8")
    if given.more:
        more = read_parallel(given.more, given.source, given.target, "utf-8")
        text.source += more.source[: given.pairs]
        text.targets[0] += more.targets[0][: given.pairs]
    for method in ("eflomal", "fast_align"):
        clock = time.process_time()
        _, links = train_aligner(text, languages, AlignSettings(method), threads=1)
        rate = error_rate([format_links(links.row(n)) for n in range(len(gold))], gold)
        print(f"{method}: error rate {rate:.3f}, {time.process_time() - clock:.0f} CPU seconds")


if __name__ == "__main__":
    main()
