"""The extra `split`, once the text has links: which tokens have a translation, and what the
links show about names in another script."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.hashing import group, hash_rows
from hpbgpu.core.parts import Part
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import RaggedColumn, Workspace, occurrences, some_rows
from hpbgpu.core.trie import pack
from hpbgpu.corpus.preparing import TrainingData
from hpbgpu.text.morphology.affixes import is_prefix, is_suffix
from hpbgpu.text.morphology.letters import is_spelled, script_of
from hpbgpu.text.morphology.mining import mine
from hpbgpu.text.morphology.transliteration import sounds
from hpbgpu.text.subwords import SplitSource
from hpbgpu.text.tokens import bare
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

_LINK_BYTES = 256  # of working memory
_MINED_TOKENS, _MOST_PAIRS = 2_000_000, 60_000
_SHORTEST_NAME, _LEAST_NAMES = 3, 50


def with_unknown_words(
    data: TrainingData, bitext: Bitext, space: Workspace
) -> tuple[TrainingData, Ragged]:
    """With the processor that the model keeps, and the links that its rules come from."""
    assert isinstance(data.processor, SplitSource)
    part = data.processor.subwords
    if "in_target" not in part.arrays:
        return data, bitext.links
    if part.meta["scripts"]:
        part = _with_spellings(part, data, bitext)
    links = bitext.links
    if data.links is None:  # the user's own stay as they are
        links = _isolated(bitext, len(data.source_words), space)
        bitext = bitext._replace(links=links)
        part = _without(part, ~_have_rules(bitext, len(data.source_words), space))
    return replace(data, processor=SplitSource(data.processor.unsplit, part)), links


def _blocks(bitext: Bitext, space: Workspace) -> Iterator[Bitext]:
    for rows in space.groups(bitext.source.lengths + bitext.target.lengths, _LINK_BYTES):
        yield Bitext(*(some_rows(side, rows) for side in bitext))


def _have_rules(bitext: Bitext, words: int, space: Workspace) -> Array:
    """For each source word, whether it is ever the only one with links into its translation."""
    found = np.zeros(words, np.bool_)
    for block in _blocks(bitext, space):
        sources, targets = block.link_tokens()
        size = len(block.source.values)
        first, last = np.full(size, len(block.target.values)), np.full(size, -1)
        np.minimum.at(first, sources, targets)
        np.maximum.at(last, sources, targets)
        before = offsets_of(np.bincount(targets, minlength=len(block.target.values)))
        alone = before[last + 1] - before[first] == np.bincount(sources, minlength=size)
        found[block.source.values[alone & (last >= 0)]] = True
    return found


def _isolated(bitext: Bitext, words: int, space: Workspace) -> Ragged:
    """A word with no rule of its own would be copied wherever its neighbours are new. So each such
    word gets one: its link to the rarest target word loses the links that share an end with it."""
    lacking, column = ~_have_rules(bitext, words, space), RaggedColumn(space, np.int32, 2)
    counts, rarest = (
        occurrences(bitext.target.values, space),
        np.full(words, np.iinfo(np.int64).max),
    )
    for done, block, sources, targets in _numbered_links(bitext, space):
        keys = pack(counts[block.target.values[targets]], done + np.arange(len(targets)))
        np.minimum.at(rarest, block.source.values[sources], keys)
    chosen = rarest[lacking] & 0xFFFFFFFF
    for done, block, sources, targets in _numbered_links(bitext, space):
        own = chosen[(chosen >= done) & (chosen < done + len(sources))] - done
        own = own[group(targets[own].astype(np.int64))[1]]
        kept = ~np.isin(sources, sources[own]) & ~np.isin(targets, targets[own])
        kept[own] = True
        column.append(Ragged(block.links.values[kept], offsets_of(kept)[block.links.offsets]))
    return column.finish()


def _numbered_links(bitext: Bitext, space: Workspace) -> Iterator[tuple[int, Bitext, Array, Array]]:
    """Each block, after the number of links before it, and with its links' two ends."""
    done = 0
    for block in _blocks(bitext, space):
        yield done, block, *block.link_tokens()
        done += len(block.links.values)


def _without(part: Part, lacking: Array) -> Part:
    """These source words count as unknown from now on, and no other word is read through them."""
    arrays, meta = part.arrays, part.meta
    known = Vocabulary.from_array(arrays["words"])
    lacking = np.pad(lacking, (0, len(known) - len(lacking)))
    kept = ~lacking | arrays["in_target"]
    kept[:RESERVED] = True
    ids = (np.cumsum(kept) - 1).astype(np.int32)
    new = {
        "words": _chosen(arrays["words"], kept[RESERVED:]),
        "counts": (arrays["counts"] * ~lacking)[kept],
        "in_target": arrays["in_target"][kept],
    }
    if "stems" in arrays:
        cuts, stems = part.record("cuts", Ragged), ~lacking[arrays["stem_words"]]
        whole = np.bincount(cuts.owners(), lacking[cuts.values], cuts.rows) == 0
        cuts = cuts.take(np.flatnonzero(whole))
        new |= Part.of(
            seen=_chosen(arrays["seen"], whole),
            cuts=Ragged(ids[cuts.values], cuts.offsets),
            stems=_chosen(arrays["stems"], stems),
            stem_words=ids[arrays["stem_words"][stems]],
            stem_counts=arrays["stem_counts"][stems],
        ).arrays
        usable = [known.words[word] for word in np.flatnonzero(arrays["counts"] * ~lacking)]
        for role, has_role in (("prefixes", is_prefix), ("suffixes", is_suffix)):
            texts = set(map(bare, filter(has_role, usable)))
            meta = meta | {role: {text: n for text, n in meta[role].items() if text in texts}}
    return Part(arrays | new, meta)


def _chosen(words: Array, kept: Array) -> Array:
    """Some words of a stored vocabulary."""
    ends = np.flatnonzero(words == ord("\n"))
    return words[np.repeat(kept, np.diff(ends, prepend=-1))]


def _with_spellings(part: Part, data: TrainingData, bitext: Bitext) -> Part:
    scripts, pairs = set(part.meta["scripts"]), dict[tuple[str, str], str]()
    for word, written in _linked_words(data, bitext):
        if script_of(word) in scripts and _may_be_name(letters := sounds(word), written):
            pairs.setdefault((letters, written.lower()), written)
        if len(pairs) == _MOST_PAIRS:
            break
    listed = list(pairs)
    found = mine(listed) if listed else {}
    if len(found) < _LEAST_NAMES:
        log.info("The corpus has too few transliterations, so unknown words will be marked.")
        found = {}
    else:
        log.info("Found %d transliterations among %d linked word pairs.", len(found), len(pairs))
    capitals = Counter(pairs[listed[pair]].istitle() for pair in found)
    lines = Vocabulary(" ".join(map("".join, spelling)) for spelling in found.values())
    meta = part.meta | {"capitals": capitals[True] > capitals[False]}
    return Part(part.arrays | {"spellings": lines.to_array()}, meta)


def _may_be_name(*forms: str) -> bool:
    return all(
        len(form) >= _SHORTEST_NAME and "-" not in form and is_spelled(form) for form in forms
    )


def _linked_words(data: TrainingData, bitext: Bitext) -> Iterator[tuple[str, str]]:
    """Each distinct link of a stem, and of its whole word, as a name may have been cut."""
    rows = range(int(np.searchsorted(bitext.source.offsets[:-1], _MINED_TOKENS)))
    bitext, spellings = Bitext(*(some_rows(side, rows) for side in bitext)), data.source_words.words
    tokens, (sources, targets) = bitext.source.values, bitext.link_tokens()
    before, after = (
        np.array([bool(word) and has_role(word) for word in spellings])[tokens]
        for has_role in (is_prefix, is_suffix)
    )
    starts = ~after & ~np.roll(before, 1)
    words = Ragged(tokens, np.append(np.flatnonzero(starts), len(tokens)))
    owners, written = np.cumsum(starts)[sources] - 1, bitext.target.values[targets]
    kinds = group(hash_rows(*words))[0][owners]
    links = np.flatnonzero(~(before | after)[sources] & (owners >= 0))
    links = links[group(pack(kinds[links], written[links]))[1]]
    for stem, word, target in np.column_stack([tokens[sources], owners, written])[links].tolist():
        whole = "".join(bare(spellings[piece]) for piece in words.row(word).tolist())
        yield whole, data.target_words.words[target]
        yield spellings[stem], data.target_words.words[target]
