"""What must hold for any line of raw text. A property test and the fuzzer both check it."""

import re
from functools import cache

from hpbgpu.text.processors import learn_processor
from hpbgpu.text.tokens import bare

CORPORA = {
    "en": ["The dog saw the US. It ran, e.g. to Dr. No.", "Anna said \"it's Dr. No's 5%\"."] * 3,
    "fr": ["L'eau\u00a0? «\u00a0Oui\u00a0», dit-il\u202f!", "Il a l'eau, l'air et l'or."] * 3,
    "tr": ["Bu ışık iyi.", "İyi ışık. Işık iyi."],
    "nl": ["'s Nachts is ijs koud.", "IJs is 's nachts koud."] * 3,
    "km": ["ខ្ញុំ\u200bផឹក\u200bទឹក។ ខ្ញុំ\u200bញ៉ាំ។"] * 3,
    "hch": ["m+k+ 'ik+ xa+tsie, ket+."] * 30,
}


@cache
def processor(code):
    return learn_processor("raw", (CORPORA[code],) * 2, ("xx", "xx"))


def spaced(line):
    """The stated normalising: which kind of space, and how many."""
    return re.sub(r"\s+", " ", line).rstrip()


def check_line(code, line):
    """It comes back from its tokens, and its spans survive a search that turns it around."""
    text = processor(code)
    wanted, back = line, text.round_trip(line)
    if code == "km":  # there, U+200B is a kind of space
        wanted, back = (each.replace("\u200b", "") for each in (wanted, back))
    assert spaced(back) == spaced(wanted)
    read = text.read(line)
    assert all(token.split() == [token] and bare(token) for token in text.target_tokens(line))
    assert all(token.split() == [token] and bare(token) for token in read.tokens)
    places = range(len(read.tokens))
    output = text.write(read.tokens[::-1], read, zip(places, places[::-1], strict=True)).text
    spans = [span.text.strip() for span in text.source.scanner.finder.find(line.rstrip())]
    assert all(output.count(span) >= spans.count(span) for span in spans)
