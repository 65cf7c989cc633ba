"""The orientation model against the paper (Xiao et al., 2011): labels, instances, estimates."""

import math
from collections import Counter

import numpy as np
import pytest

from hpbgpu.core.parallel.workers import Workers
from hpbgpu.grammar.extract import extract_rules
from hpbgpu.grammar.table import SHAPE
from hpbgpu.reordering.orientation.instances import extract_instances
from hpbgpu.reordering.orientation.labels import LABEL_MASK, UNSCORED, gap_labels
from hpbgpu.settings.tables import GrammarSettings
from tests.oracles import naive
from tests.support import generated, readers

FIGURE_2 = naive.Pair.parse(
    "bushi yu shalong juxing le huitan", "Bush held talks with Sharon", "0-0 1-3 2-4 3-1 4-1 5-2"
)
R1 = ("bushi", 0, "juxing", "le", 1), ("Bush", "held", 1, 0)
R2, R3 = (("yu", "shalong"), ("with", "Sharon")), (("huitan",), ("talks",))


def test_the_oracle_gives_figure_3():
    rule = naive.Rule(*R1, frozenset({(0, 0), (1, 3), (2, 1), (3, 1), (4, 2)}))
    assert [naive.gap_orientations(rule, gap) for gap in (0, 1)] == ["SD", "MD"]


def test_the_derivation_of_figure_2_scores_as_in_equation_2(tmp_path):
    settings = {"reordering": "relfreq", "orientation": {"edges": "literal", "glue": False}}
    values = generated.forced_values(tmp_path, FIGURE_2, [R1, R2, R3], **settings)
    # Each gap's bispan was seen once, with the orientations that it has here.
    seen = math.log(1.1 / 1.3)
    assert values["RelFreq"] == pytest.approx([seen, seen, 0, 0, 0, 2 * seen], abs=1e-5)


@pytest.mark.parametrize("corners", [False, True])
def test_gap_labels_follow_the_definition(corners):
    bitext, source, target = readers.bitext_of(generated.random_corpus(2, size=25, longest=7))
    table = extract_rules(bitext, (len(source), len(target)), GrammarSettings(), Workers())
    labels = gap_labels(table.shapes, corners)[table.targets[:, SHAPE]] & LABEL_MASK
    names = {3 * i + j: a + b for i, a in enumerate("MSD") for j, b in enumerate("MSD")}
    seen = set()
    for rule, own in zip(readers.rules_of(table, source, target), labels.tolist(), strict=True):
        gaps = [symbol for symbol in rule.target if isinstance(symbol, int)]
        expected = [naive.gap_orientations(rule, gap, corners) for gap in gaps]
        assert [names[label] for label in own if label != UNSCORED] == expected, rule
        seen.update(expected)
    assert {"MM", "SS", "DD", "MD", "DM", "SD", "DS"} <= seen


@pytest.mark.parametrize(("longest", "loose"), [(10, False), (10, True), (2, True)])
def test_instances_follow_the_definition(longest, loose):
    corpus = generated.random_corpus(3, size=30, longest=8)
    bitext, *vocabularies = readers.bitext_of(corpus)
    instances = extract_instances(bitext, longest, loose)
    words = instances.words(np.arange(len(instances.labels)))
    source, target = (
        map(tuple, np.array(readers.spellings(vocabulary), object)[ids])
        for vocabulary, ids in zip(vocabularies, words, strict=True)
    )
    labels = ("MSD"[left] + "MSD"[right] for left, right in instances.labels)
    found = list(zip(source, target, labels, strict=True))
    assert Counter(found) == Counter(naive.instances(corpus, longest, loose))
    tight = [instance for instance, kept in zip(found, instances.tight, strict=True) if kept]
    assert Counter(tight) == Counter(naive.instances(corpus, longest, loose=False))


def test_maxent_is_log_linear_in_its_eight_words(model):
    """Equation 8: changing one word moves the log odds alike, whatever the other words are."""
    import torch

    from hpbgpu.reordering.network import Spans

    system = generated.World.load(model, {}, 0).system
    network = system.features[-1].network(torch.device("cpu"))
    known = min(len(system.source), len(system.target))
    words = torch.from_numpy(np.random.default_rng(0).integers(4, known, (20, 8)))

    def log_odds(slot, word):
        changed = words.index_fill(1, torch.tensor(slot), word)
        logits = network(Spans(changed[:, :4], changed[:, 4:], torch.ones(20).long(), None))
        return (logits - logits[:, :, :1]).numpy()

    for slot in range(8):
        moved = log_odds(slot, 5) - log_odds(slot, 6)
        assert np.abs(moved).max() > 1e-2 and np.ptp(moved, axis=0).max() < 1e-4


def test_maxent_beats_the_prior_with_and_without_target_context(model):
    record = generated.load_model(model)[0].record["reordering"]["maxent"]
    prior = generated.prior_loss(record["held_out"])
    assert max(record["held_out"]["loss"], record["held_out_blanked"]["loss"]) < 0.7 * prior
