"""Which of the languages that a file states are the source and the target."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import lru_cache

from hpbgpu.core.errors import shown
from hpbgpu.documents.base import OtherLanguages, Request, Unit
from hpbgpu.text.languages import COMPATIBLE, distance, language_of

Labels = tuple[str | None, str | None]  # a source's and a target's language, where stated


def labels_by_side(languages: tuple[str, str], labels: Collection[str]) -> list[dict[str, int]]:
    """For each side, the labels that it takes and their distances.

    `en-GB` takes `en-GB` and `en`, and `en-US` only if there is nothing nearer. A label that
    fits the other side better is left to it.
    """
    distances = [
        {label: found for label in labels if (found := distance(wanted, label)) is not None}
        for wanted in languages
    ]
    sides = []
    for side, other in (distances, distances[::-1]):
        free = {label: found for label, found in side.items() if found <= other.get(label, found)}
        farthest = max(min(free.values(), default=0), COMPATIBLE)
        sides.append({label: found for label, found in free.items() if found <= farthest})
    return sides


@lru_cache(maxsize=1024)
def is_backward(labels: Labels, languages: tuple[str, str]) -> bool | None:
    """Whether a file's source is the target that is asked for. None if it fits neither way."""

    def misfit(label: str | None, wanted: str) -> float:
        if label and (found := distance(wanted, label)) is not None:
            return found
        # An unstated or made-up language fits anything, though worse than any true match.
        return float("inf") if label and language_of(label) and language_of(wanted) else 100

    forward, backward = (sum(map(misfit, labels, way)) for way in (languages, languages[::-1]))
    return None if min(forward, backward) == float("inf") else backward < forward


def check_direction(request: Request, labels: Labels) -> None:
    """Refuse to translate a file that states other languages than the model's."""
    if is_backward(labels, request.languages) is not False:
        source, target = (label or "an unstated language" for label in labels)
        problem = (
            f"goes from {source} to {target}, and the model from "
            f"{' to '.join(request.languages)}. Use another model, or mend the file's labels."
        )
        raise OtherLanguages(request.name, None, problem)


def directed(line: int, source: str, target: str, backward: bool) -> Unit:
    """An empty `target` is one that the file lacks."""
    if not (source.strip() and target.strip()):
        return Unit(line, "" if backward else source, ())
    return Unit(line, target, (source,)) if backward else Unit(line, source, (target,))


def other_languages(
    request: Request, labels: Iterable[str | None], line: int | None = None
) -> OtherLanguages:
    found = [shown(label, 20) for label in dict.fromkeys(labels) if label]
    listed = ", ".join(found[:12]) + ", …" * (len(found) > 12)
    source, target = request.languages
    remedy = "Use a model of" if request.is_glossary else "Set data.source and data.target to"
    problem = (
        f"has text in {listed or 'no stated language'}, and no pairs of {source} and {target}. "
        f"{remedy} its languages, or mend its labels."
    )
    return OtherLanguages(request.name, line, problem)
