"""Unpruned search against the enumeration of all derivations, on generated systems."""

import pytest

from tests.support import generated, model_oracles

# The first row is the paper to the letter.
ORIENTATION = [
    {
        "edges": "literal",
        "context": "rule",
        "unknown": "uniform",
        "glue": False,
        "bispans": "tight",
    },
    {"edges": "literal", "context": "sentence", "unknown": "learned", "glue": True},
    {"edges": "corners", "context": "rule", "unknown": "learned", "glue": True},
    {"edges": "corners", "context": "sentence", "unknown": "uniform", "glue": True},
    {
        "edges": "corners",
        "context": "sentence",
        "unknown": "learned",
        "glue": False,
        "bispans": "loose",
    },
]


def check_both_backends(world):
    for backend in ("compiled", "torch"):
        generated.check_against_enumeration(world, backend=backend)


@pytest.mark.parametrize(
    "reordering", [*model_oracles.REORDERINGS, "relfreq+maxent", "maxent+rule"]
)
def test_each_reordering_model(tmp_path, reordering):
    world = generated.trained_world(tmp_path, 2, reordering.split("+"))
    # The sentences must be worth the trouble.
    assert max(map(len, world.enumerated)) >= 5 and max(map(len, world.enumerated.values())) > 40
    check_both_backends(world)


@pytest.mark.parametrize("number", range(len(ORIENTATION)))
def test_orientation_settings(tmp_path, number):
    # A short language-model state leaves the orientation's own state to keep hypotheses apart.
    settings = {"order": 1 + number % 2, "orientation": ORIENTATION[number]}
    check_both_backends(
        generated.trained_world(tmp_path, 10 + number, ["relfreq", "maxent"], **settings)
    )


def test_network_features_keep_to_the_papers_settings_too(tmp_path):
    settings = {"order": 1, "orientation": ORIENTATION[0]}
    generated.check_against_enumeration(generated.trained_world(tmp_path, 16, "neural", **settings))


@pytest.mark.parametrize("name", ["rule", "huck", "path"])
@pytest.mark.parametrize("grammar", [{"max_span": 3}, {"loose": False}], ids=str)
def test_lexicalised_states_alone_keep_hypotheses_apart(tmp_path, name, grammar):
    settings = {"order": 1, "grammar": {"max_rules": 2} | grammar}
    check_both_backends(generated.trained_world(tmp_path, 17, name, **settings))


@pytest.mark.parametrize("pruned", [False, True], ids=["whole", "pruned"])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_language_model_orders(tmp_path, order, pruned):
    seed = 20 + 2 * order + pruned
    check_both_backends(generated.trained_world(tmp_path, seed, order=order, pruned=pruned))


@pytest.mark.parametrize("max_span", [1, 2, 3])
def test_rules_span_at_most_max_span(tmp_path, max_span):
    world = generated.trained_world(tmp_path, 40 + max_span, "relfreq", max_span=max_span)
    generated.check_against_enumeration(world)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_imported_grammars_with_empty_target_sides(tmp_path, order):
    world = generated.imported_world(tmp_path, 50 + order, order, unknown=order != 2)
    assert any(not rule.target for rule in world.rules)
    assert any(sentence and () in totals for sentence, totals in world.enumerated.items())
    check_both_backends(world)
