"""Learning how a corpus writes its two languages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict

from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.text.languages import language_of
from hpbgpu.text.raw.casing import UPPER, learn_casing, line_case
from hpbgpu.text.raw.pairs import learn_closers
from hpbgpu.text.raw.quote_styles import learn_styles
from hpbgpu.text.raw.side import Pieces, Scanner, Side
from hpbgpu.text.raw.source_case import learn_names
from hpbgpu.text.raw.spacing import Spacing, learn_spacing
from hpbgpu.text.raw.spans import PATTERNS, SpanFinder
from hpbgpu.text.raw.starts import clues, learn_starts
from hpbgpu.text.raw.words import Cutter, learn_word_rules
from hpbgpu.text.vocabulary import Vocabulary

VERSION = 2  # of the part; formats 1 to 3 have none
_SAMPLE_CHARACTERS = 4_000_000  # of a side; all but the words' forms is learnt from a sample
_LEAST_MATCHES = 10  # of a pattern, before the corpus can speak for it or against it
_DOTTED = ("tr", "az")  # Unicode's SpecialCasing.txt, for a text with no I to learn from


def learn_text(
    texts: Sequence[Sequence[str]],
    codes: Sequence[str],
    kinds: Collection[str],
    pattern: str | None,
) -> Part:
    """From the lines and the language code of the source, and then of the target."""
    glance = [line for text in texts for line in text[:: max(1, len(text) // 500)]]
    characters = len(texts[0]) * sum(map(len, glance)) // max(len(glance), 1)
    step = 1 + characters // _SAMPLE_CHARACTERS
    samples = [list(text[::step]) for text in texts]
    patterns = _fitting_patterns(samples, kinds)
    finder = SpanFinder(patterns, "lists" in kinds, pattern)
    protect = {"patterns": patterns, "pattern": pattern}
    protect |= {kind: kind in kinds for kind in ("lists", "pairs")}  # type: ignore[misc]
    part = Part(meta={"mode": "raw", "version": VERSION, "protect": protect})

    sides, scanned = list[Side](), []
    for name, text, sample, code in zip(("source", "target"), texts, samples, codes, strict=True):
        language = [_language_in(line, finder) for line in sample]
        words = learn_word_rules(language, sides[0].casing.known if sides else None)
        scanner = Scanner(finder, Cutter(words), name == "source")
        lines = list(map(scanner.scan, sample))
        gaps = ((line.texts, line.gaps) for line in lines)
        spacing = learn_spacing(gaps, bool(words.segmenter), words.zero_width)
        every = (scanner.scan(t) if n % step else lines[n // step] for n, t in enumerate(text))
        casing = learn_casing(
            (line.texts for line in every),
            lambda code=code: language_of(code) in _DOTTED,  # type: ignore[misc]
        )
        sides.append(Side(scanner, Spacing(spacing), casing))
        scanned.append(lines)
        part.arrays[f"{name}_forms"] = Vocabulary(casing.forms).to_array()
        part.meta[name] = {"words": asdict(words), "spacing": asdict(spacing)}
        part.meta[name]["case"] = asdict(casing.rules)

    (source, target), pairs = sides, list(zip(*scanned, strict=True))
    # A mark that only the source has is copied, and then spaced as it was.
    leaning = part.meta["target"]["spacing"]["leaning"]
    leaning |= {
        m: n for m, n in source.spacing.rules.leaning.items() if m not in target.casing.known
    }
    tokens = [target.target_tokens(line) for _, line in pairs]
    upper = Counter(line_case(t.texts) == UPPER for s, t in pairs if line_case(s.texts) == UPPER)
    part.meta |= {
        "names": asdict(learn_names(((s.texts, t.texts) for s, t in pairs), source.casing)),
        "starts": learn_starts(_starts(pairs, target), target.casing.rules.first),
        "closers": learn_closers(tokens),
        "quote_styles": learn_styles(zip((s.spelled for s, _ in pairs), tokens, strict=True)),
        "follows_upper": upper[False] < max(4 * upper[True], _LEAST_MATCHES),
    }
    return part


def _fitting_patterns(samples: Sequence[Sequence[str]], kinds: Collection[str]) -> list[str]:
    """Those of these kinds, less any that the corpus shows to be language, as %5 is in Turkish."""
    names = [name for name, pattern in PATTERNS.items() if pattern.kind in kinds]
    finder, copied = SpanFinder(names, lists=False), Counter[tuple[str, bool]]()
    for pair in zip(*samples, strict=True):
        for line, other in (pair, pair[::-1]):
            copied.update((name, found[0] in other) for name, found in finder.matches(line))
    fitting = []
    for name in names:
        yes, no = copied[name, True], copied[name, False]
        if PATTERNS[name].doubtful:
            fitting += [name] * (yes >= max(_LEAST_MATCHES, 2 * no))
        elif name == "tag" or no < max(_LEAST_MATCHES, 3 * yes):
            fitting.append(name)
        else:
            log.info(
                "The pattern '%s' is not protected: the corpus changes %d of its %d matches.",
                name,
                no,
                yes + no,
            )
    return fitting


def _language_in(line: str, finder: SpanFinder) -> str:
    parts, done = [], 0
    for span in finder.find(line):
        parts.append(line[done : span.start])
        done = span.end
    return "X".join([*parts, line[done:]])


def _starts(pairs: Sequence[tuple[Pieces, Pieces]], side: Side) -> Iterator[tuple[list[str], bool]]:
    """The lines whose first word could go with a capital or without."""
    casing = side.casing
    for source, target in pairs:
        for _, place in casing.first_words(target.texts):
            word = target.texts[place]
            usual = word if casing.capital(word) != word else casing.usual(word)
            if casing.capital(usual) != usual and word in (usual, casing.capital(usual)):
                yield clues(line_case(source.texts), source.spelled, usual), word != usual
            elif word in casing.only_first and word.istitle():
                yield clues(line_case(source.texts), source.spelled, word), True
            break
