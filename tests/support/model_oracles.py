"""The oracle's version of each reordering model, for a `generated.World`.

Add a new model here, and the search tests and the device tests run on it too.
"""

import copy
from functools import cache

from tests.oracles import naive, naive_features, naive_lexicalised
from tests.support import readers

TRAINED = ["maxent", "neural", "custom"]  # by gradient steps on an orientation network
# With the compiled backend.
TORCH_FREE = ["relfreq", "maxent", "neural", "span", "rule", "huck", "path"]
REORDERINGS = ["none", *dict.fromkeys(TORCH_FREE + TRAINED)]

PLUGINS = ["tests.support.sample_network.Network"]
TINY_NETWORKS = {
    "maxent": {"epochs": 1, "learning_rate": 0.3},
    "neural": {"epochs": 1, "learning_rate": 0.05, "embedding": 8, "hidden": 8, "classes": 4},
    "custom": {"epochs": 1, "learning_rate": 0.05, "network": {"_target_": PLUGINS[0]}},
    "span": {"epochs": 1, "learning_rate": 0.05, "embedding": 8, "hidden": 8, "classes": 4},
}


def as_trained(feature):
    """The feature's network, on the path that training takes."""
    import torch

    network = copy.deepcopy(feature.network(torch.device("cpu")))  # decoders share the original
    network.target_vectors = None  # `neural` computes these ahead for decoding
    return network


def _orientation(world, estimate):
    known = [{word for pair in world.corpus for word in pair[side]} for side in range(2)]
    settings = world.settings["orientation"]
    chosen = (settings[key] for key in ("edges", "context", "unknown", "glue"))
    return naive_features.orientation(estimate, known, *chosen)


def _grammar(world):
    names = "max_span", "max_symbols", "max_gaps", "min_gap_words", "loose"
    return {name: world.settings["grammar"][name] for name in names}


def _relfreq(world, feature):
    loose = world.settings["orientation"]["bispans"] == "loose"
    found = naive.instances(world.corpus, _grammar(world)["max_span"], loose)
    return _orientation(world, naive.relative_frequencies(found))


def _network(world, feature):
    """The oracle finds each gap's words, and asks the network about that gap alone."""
    import torch

    from hpbgpu.reordering.network import Spans, span_context

    network, system = as_trained(feature), world.system

    def ids(vocabulary, words):
        return torch.tensor([readers.word_ids(vocabulary, words)])

    @cache
    def context(sentence, span):
        places = torch.tensor([[span.start + 1, span.stop, span.start, span.stop + 1]])
        return span_context(
            network, ids(system.source, (naive.BEGIN, *sentence, naive.END)), places
        )

    @cache
    def estimate(gap):
        words = ids(system.source, gap.source), ids(system.target, gap.target)
        spans = Spans(*words, torch.tensor([len(gap.span)]), context(gap.sentence, gap.span))
        return network(spans).log_softmax(2).flatten().tolist()

    return _orientation(world, estimate)


def _span(world, feature):
    """The oracle asks the network about one span of one sentence at a time."""
    import torch

    network = feature.network(torch.device("cpu"))

    @cache
    def judge(sentence, first, last):
        words = readers.word_ids(world.system.source, (naive.BEGIN, *sentence, naive.END))
        [logits] = network(*map(torch.tensor, ([words], [first + 1], [last + 1]))).double()
        chances = [*logits[:3].softmax(0).tolist(), *logits[3:].sigmoid().tolist()]
        names = "kept", "swapped", "unordered", "block", "unlinked", "prefix"
        return dict(zip(names, chances, strict=True))

    return naive_features.span_model(judge)


# By feature name: (world, the system's feature) -> a feature as in `naive_features`.
ORACLES = {
    "RelFreq": _relfreq,
    "MaxEnt": _network,
    "Neural": _network,
    "Custom": _network,
    "Span": _span,
    "Rule": lambda world, _: naive_lexicalised.rule_model(world.corpus, **_grammar(world)),
    "Huck": lambda world, _: naive_lexicalised.huck_model(
        world.corpus, world.rules, **_grammar(world)
    ),
    "Path": lambda world, _: naive_lexicalised.path_model(
        world.corpus, _grammar(world)["max_span"]
    ),
    "PathBanned": lambda world, _: naive_lexicalised.path_banned,
}
