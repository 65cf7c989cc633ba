"""A comparison's tables, as text in cells, for the Markdown and the page alike."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from hpbgpu.report.measures import TITLES

Json = dict[str, Any]

ORIENTATIONS = "MSD"
_SIGNIFICANT = 0.05
_SWAPS_SHOWN = 10


@dataclass
class Table:
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the first so many; the others hold numbers

    def __post_init__(self) -> None:
        """A column with nothing in it is dropped."""
        kept = [n for n in range(len(self.header)) if any(row[n] for row in self.rows)]
        self.text_columns = sum(n < self.text_columns for n in kept)
        self.header, *self.rows = [[row[n] for n in kept] for row in (self.header, *self.rows)]


class Classifier(NamedTuple):
    name: str
    meta: Json  # `held_out`, and for a network `held_out_blanked` and `curve`


def heading(test_set: Json) -> str:
    return f"{test_set['languages']}: {test_set['test']}"


def summary(test_set: Json) -> str:
    runs = sum(len(system["runs"]) for system in test_set["systems"])
    counts = {"sentence": test_set["sentences"], "reference": test_set["references"], "run": runs}
    return ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items()) + "."


def scores(test_set: Json) -> Table:
    others = [key for key in test_set["signatures"] if key != "bleu"]
    header = ["system", "seeds", "BLEU", "95% CI", "gain", "p", *(TITLES[key] for key in others)]
    rows = [
        [
            system["name"],
            str(len(system["runs"])),
            _spread(system["scores"]["bleu"]),
            f"± {system['scores']['bleu']['interval']:.2f}",
            _number(system["scores"]["bleu"]["difference"], "+.2f"),
            _p(system["scores"]["bleu"]["p"]),
            *(_spread(system["scores"][key]) for key in others),
            _number(system["length_ratio"], ".3f"),
            _number(system["dev_bleu"], ".2f"),
            _number(system["words_per_second"], ",.0f"),
        ]
        for system in test_set["systems"]
    ]
    baselines = dict.fromkeys(filter(None, (each["baseline"] for each in test_set["systems"])))
    note = "Mean ± standard deviation over seeds. CI is the mean BLEU's bootstrap interval. "
    note += "Length is the output's over the references'. "
    if baselines:
        which = next(iter(baselines)) if len(baselines) == 1 else "the baseline named below"
        note += f"Gain and p are BLEU's, against {which}; a star marks p < {_SIGNIFICANT}."
    else:
        note += "No system has a baseline: the setting baseline names one."
    return Table("Scores", note, [*header, "length", "dev BLEU", "words/s"], rows)


def differences(test_set: Json) -> Table:
    rows = [
        [system["name"], system["baseline"], key, values["value"], values["baseline"]]
        for system in test_set["systems"]
        for key, values in system["differences"].items()
    ]
    header = ["system", "baseline", "setting", "value", "baseline's value"]
    note = "Every setting that differs, with auto resolved. A gain is the work of all of them."
    return Table("Differences from the baseline", note, header, rows, len(header))


def significance(test_set: Json, resamples: int) -> Table:
    keys, systems = list(test_set["signatures"]), test_set["systems"]
    seeds = any(len(system["runs"]) > 1 for system in systems)

    def cell(score: Json) -> str:
        values = [score["p"], score["p_with_seeds"]][: 1 + seeds]
        return f"{score['difference']:+z.2f} ({', '.join(map(_p, values))})"

    rows = [
        [system["name"], system["baseline"], *(cell(system["scores"][key]) for key in keys)]
        for system in systems
        if system["baseline"]
    ]
    note = f"The difference of the means, and its p over {resamples:,} resampled test sets."
    note += " The second p resamples the seeds too." * seeds + " Lower TER is better." * (
        "ter" in keys
    )
    return Table("Paired bootstrap", note, ["system", "baseline", *map(TITLES.get, keys)], rows, 2)  # type: ignore[list-item]


def orientations(test_set: Json) -> Table:
    users: dict[tuple[str, ...], dict[str, None]] = {}
    for system, run in _runs(test_set):
        if counts := run["orientations"]:
            cells = [f"{sum(counts['left']):,}"]
            for side in (counts["left"], counts["right"]):
                cells += [f"{count / max(sum(side), 1):.1%}" for count in side]
            users.setdefault(tuple(cells), {})[system["name"]] = None
    header = [f"{side} {label}" for side in ("left", "right") for label in ORIENTATIONS]
    rows = [[", ".join(names) if len(users) > 1 else "", *cells] for cells, names in users.items()]
    note = "The shares of monotone, swap and discontinuous among the training text's tight bispans."
    return Table("Orientations", note, ["systems", "bispans", *header], rows)


def classifiers(test_set: Json, having: str = "held_out") -> list[Classifier]:
    """Those whose record has that key. Runs share them, so each is under its first system."""
    found: list[Classifier] = []
    pairs = sorted(_runs(test_set), key=lambda pair: len(pair[1]["reordering"]))
    for system, run in pairs:
        for model, meta in run["reordering"].items():
            if meta.get(having) and all(meta != other.meta for other in found):
                name = system["name"]
                name = name if len(run["reordering"]) == 1 else f"{model} of {name}"
                taken = any(name == other.name for other in found)
                found.append(Classifier(f"{name} ({run['folder']})" if taken else name, meta))
    return found


def losses(test_set: Json) -> Table:
    rows = []
    for name, meta in classifiers(test_set):
        confusion = meta["held_out"]["confusion"]
        right = sum(row[n] for n, row in enumerate(confusion)) / max(sum(map(sum, confusion)), 1)
        blanked = meta.get("held_out_blanked", {}).get("loss")
        rows.append(
            [name, f"{meta['held_out']['loss']:z.4f}", _number(blanked, "z.4f"), f"{right:.1%}"]
        )
    note = (
        "Mean -ln P on held-out bispans. Blanked: without target context, as in most of decoding."
    )
    return Table("Classifiers", note, ["classifier", "loss", "blanked", "accuracy"], rows)


def confusions(test_set: Json) -> Table:
    rows = [
        [name, label, *(f"{count:,}" for count in counts)]
        for name, meta in classifiers(test_set)
        for label, counts in zip(ORIENTATIONS, meta["held_out"]["confusion"], strict=True)
    ]
    note = "Held-out orientations of both directions, by the true one and the likeliest."
    header = ["classifier", "true", *(f"said {label}" for label in ORIENTATIONS)]
    return Table("Confusion matrices", note, header, rows, 2)


def block_models(test_set: Json) -> Table:
    rows = [
        [
            system["name"],
            "/".join(f"{weight:z.2f}" for weight in own["weights"]),
            _number(own["word_penalty"], ".2f"),
            f"{own['blocks']:,}",
            _number(own.get("swaps", {}).get("count"), ","),
            "{bleu:.2f} ± {interval:.2f}".format_map(own["dev"]) if "dev" in own else "",
            "{mean:.2f} ± {interval:.2f}".format_map(system["scores"]["bleu"]),
        ]
        for system, own in _block_records(test_set)
    ]
    header = ["system", "weights", "word penalty", "blocks", "swaps", "dev BLEU", "test BLEU"]
    note = (
        "As Table 1 of Tillmann (2004): the weights of the block unigram, the language model and "
        "the orientation, and 95% bootstrap intervals. All but test BLEU is the first seed's."
    )
    return Table("Block models", note, header, rows, 2)


def swapped_blocks(test_set: Json) -> Table:
    swaps = [
        (each["name"], own["swaps"]) for each, own in _block_records(test_set) if "swaps" in own
    ]
    rows = [
        [name, block["target"], block["source"]]
        + [f"{block[key]:,}" for key in ("times", "left", "right")]
        for name, own in swaps
        for block in own["commonest"][:_SWAPS_SHOWN]
    ]
    sets = " or ".join(sorted({own["in"] for _, own in swaps}))
    note = (
        f"As Table 2 of Tillmann (2004): the blocks that were swapped most often in the {sets} "
        "translations, with their left and right counts in the training text."
    )
    return Table(
        "Swapped blocks", note, ["system", "target", "source", "swaps", "N_L", "N_R"], rows, 3
    )


def _block_records(test_set: Json) -> list[tuple[Json, Json]]:
    records = ((system, system["runs"][0]["blocks"]) for system in test_set["systems"])
    return [(system, record) for system, record in records if record]


def each_run(test_set: Json) -> Table:
    keys = list(test_set["signatures"])
    rows = [
        [
            system["name"],
            run["folder"],
            str(run["seed"]),
            *(f"{run[key]:.2f}" for key in keys),
            _number(run["length_ratio"], ".3f"),
            _number(run["words_per_second"], ",.0f"),
        ]
        for system, run in _runs(test_set)
    ]
    header = ["system", "folder", "seed", *(TITLES[key] for key in keys), "length", "words/s"]
    note = "Speed is in source words, as each run measured it, with whatever else was running."
    return Table("Runs", note, header, rows, 2)


def tuning(test_set: Json) -> Table:
    tuned = [(system, run) for system, run in _runs(test_set) if run["tuning"]]
    longest = max((len(run["tuning"]) for _, run in tuned), default=0)
    rows = [
        [system["name"], TITLES[tuned_for(run)], str(run["seed"])]
        + [f"{each[tuned_for(run)]:.2f}" for each in run["tuning"]]
        + [""] * (longest - len(run["tuning"]))
        for system, run in tuned
    ]
    note = "The dev score by round. Round 0 is untuned, and the best round's weights are kept."
    return Table("Tuning", note, ["system", "metric", "seed", *map(str, range(longest))], rows, 2)


def tuned_for(run: Json) -> str:
    """The key of the measure that its rounds of tuning aimed at."""
    return "chrfpp" if any("chrfpp" in each for each in run["tuning"]) else "bleu"


def _runs(test_set: Json) -> Iterator[tuple[Json, Json]]:
    return ((system, run) for system in test_set["systems"] for run in system["runs"])


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _spread(score: Json) -> str:
    deviation = score["deviation"]
    return f"{score['mean']:.2f}" + ("" if deviation is None else f" ± {deviation:.2f}")


def _p(value: float | None) -> str:
    return "" if value is None else f"{max(value, 0.001):.3f}" + "*" * (value < _SIGNIFICANT)
