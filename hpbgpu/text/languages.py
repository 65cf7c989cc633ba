"""Names and codes of languages: which of them mean the same, and which of a file's fits best.

The facts are CLDR's and IANA's, from `langcodes`, which is imported only when it is needed.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

# People mean the sides of a corpus by the first three, though ISO 639-3 has given them out.
_NO_LANGUAGE = frozenset(("src", "tgt", "trg", "und", "mul", "mis", "zxx"))
_LOCALE_SCRIPTS = {"latin": "Latn", "cyrillic": "Cyrl", "devanagari": "Deva"}
_OLD_TAGS = {"zh-chs": "zh-Hans", "zh-cht": "zh-Hant"}  # Windows's
_LONGEST_NAME = 80

COMPATIBLE = 3  # the greatest `distance` at which neither script nor region is contradicted


class Variety(NamedTuple):
    language: str
    script: str | None = None
    region: str | None = None


def language_of(name: str) -> str | None:
    """`fr` for `fr`, `fra`, `fre`, `fr-CA`, `fra_Latn`, `French` or `français`.

    None for what names no language, such as `src`.
    """
    variety = variety_of(name)
    return variety.language if variety else None


@lru_cache(maxsize=4096)
def variety_of(name: str) -> Variety | None:
    """The language with the script and the region, as far as `name` gives them."""
    name = unicodedata.normalize("NFC", name).strip()
    if not name or len(name) > _LONGEST_NAME or name.casefold() in _NO_LANGUAGE:
        return None
    return _from_code(name) or _from_name(name)


def name_of(name: str) -> str | None:
    """The language's English name."""
    from langcodes import Language

    return Language.get(code).language_name() if (code := language_of(name)) else None


def best_matches(wanted: str, offered: Sequence[str]) -> list[int]:
    """The places of the names in `offered` that fit `wanted` best. Several may fit equally.

    `en-GB` picks `en-GB` before `en`, and that before `en-US`. A made-up code picks only itself.
    """
    distances = [distance(wanted, name) for name in offered]
    least = min((each for each in distances if each is not None), default=None)
    return [place for place, each in enumerate(distances) if least is not None and each == least]


@lru_cache(maxsize=4096)
def distance(wanted: str, name: str) -> int | None:
    """0 for the same spelling, more the less `name` fits, and None for another language."""
    if _folded(wanted) == _folded(name):
        return 0
    asked, found = variety_of(wanted), variety_of(name)
    if asked is None or found is None:
        return None
    if asked == found:
        return 1
    if asked.language != found.language:
        return 20 if _one_includes_other(asked.language, found.language) else None
    if asked == Variety(asked.language):
        return 2  # a bare `zh` has no preference between `zh-CN` and `zh-Hant`
    other_script = _likely_script(asked) != _likely_script(found)  # a region implies a script
    other_region = 0 if asked.region == found.region else 2 if asked.region and found.region else 1
    return 2 + 4 * other_script + other_region


def _folded(name: str) -> str:
    return name.strip().casefold().replace("_", "-")


def _from_code(code: str) -> Variety | None:
    """A BCP 47 tag, an ISO 639 code, or a POSIX locale such as `sr_RS.UTF-8@latin`."""
    from langcodes import Language

    parts = re.fullmatch(r"([a-z]{2,3}(?:-[a-z0-9]{1,8})*)(?:\.[\w-]+)?(?:@(\w+))?", _folded(code))
    if not parts or not parts[1].isascii():
        return None
    try:
        tag = Language.get(_OLD_TAGS.get(parts[1], parts[1]))
    except ValueError:
        return None
    if not tag.language or tag.language in _NO_LANGUAGE or not tag.is_valid():
        return None
    script = tag.script or _LOCALE_SCRIPTS.get(parts[2])
    return Variety(str(tag.prefer_macrolanguage().language), script, tag.territory)


def _from_name(name: str) -> Variety | None:
    """A name in any language, perhaps with more in brackets: `Chinese (Traditional)`."""
    if code := _code_of("language", name):
        return _from_code(code)
    parts = re.fullmatch(r"([^(\[,]+)[(\[,]([^()\[\]]+)[)\]]?", name)
    if not parts:
        return None
    main, rest = parts[1].strip(), parts[2].strip()
    if code := _code_of("language", f"{rest} {main}"):
        return _from_code(code)
    variety = variety_of(main)
    if variety is None:
        return None
    if (coded := _from_code(rest)) and coded.language == variety.language and any(coded[1:]):
        return coded  # English (en-GB)
    for detail in rest.split(","):
        variety = variety._replace(
            script=variety.script or _code_of("script", detail),
            region=variety.region or _code_of("territory", detail),
        )
    return variety


def _code_of(category: str, name: str) -> str | None:
    """Only a whole name counts. `langcodes.find` would take "Germany is big" for German."""
    from language_data.names import normalize_name

    key = normalize_name(name.replace("_", " "))
    if not key.isprintable():
        return None
    found = _names(category, "en").get(key) or _names(category, "und").get(key)
    return found[0].decode() if found else None


@cache
def _names(category: str, language: str) -> Any:
    from language_data.names import load_trie
    from language_data.util import data_filename

    return load_trie(data_filename(f"trie/{language}/name_to_{category}.marisa"))


def _likely_script(variety: Variety) -> str | None:
    from langcodes import Language

    return (
        variety.script
        or Language.make(language=variety.language, territory=variety.region).maximize().script
    )


def _one_includes_other(first: str, second: str) -> bool:
    """As Norwegian includes Bokmål, and Quechua includes Ayacucho Quechua."""
    from langcodes.data_dicts import MACROLANGUAGES

    return MACROLANGUAGES.get(first) == second or MACROLANGUAGES.get(second) == first
