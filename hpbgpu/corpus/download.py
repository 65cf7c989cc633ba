"""Public corpora that `data.corpus` fetches, once, and checks against their checksums."""

from __future__ import annotations

import dataclasses
import hashlib
import uuid
from pathlib import Path
from typing import NamedTuple

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.folders import user_cache
from hpbgpu.core.progress import log
from hpbgpu.settings.commands import DataSettings

_TIMEOUT_SECONDS, _MOST_BYTES = 30, 1 << 26


class Corpus(NamedTuple):
    credit: str
    url: str  # of the folder that holds PREFIX.LANGUAGE.gz
    prefixes: dict[str, str]  # for data.train, data.dev and data.test
    checksums: dict[str, tuple[str, ...]]  # by language, the SHA-256 of each prefix's file


CORPORA = {
    "multi30k": Corpus(
        "Multi30k, by Elliott, Frank, Sima'an and Specia (2016)",
        "https://raw.githubusercontent.com/multi30k/dataset/"
        "2cc0f2d7c615b60e07e2d51bb5edc004444d7e0e/data/task1/raw",
        {"train": "train", "dev": "val", "test": "test_2016_flickr"},
        {
            "de": (
                "726e39b2fa9eb9ffb6dc763fb35a179f80fae06ffc5d28b6ace5faa883de28a6",
                "f0cba2f995189cf5770f29a8a9a537a3ad3f51657ad873405082ff6863a5e75a",
                "9204244e408ccb38d2a55cfcd344df15005fc42a07a6e55ca6c52b6ababb8cc8",
            ),
            "en": (
                "d79cfa999dd4c51d2cb42499b6796d5a882c3a8a961923c25a898c90f8bbd56f",
                "14f7d25ddd868909a9213e361768460edcacdd6ab9d1e77b92560dc10c10dc28",
                "611d361c6334bc7246101d48097c13cf5c4413c5befc793cc629934359d532d9",
            ),
            "fr": (
                "622e75069e9f4c577425c4f277116ce66e63a2401c0a2312d90073cb12379a3c",
                "ca3106f1a72390591d25f6c45cb4cd39dec4cd3f123e099748a3ce5256c160e9",
                "6d326e188d259fb1d04ac19eae3af956559b3a0b93d7635e56c90987c40c8b90",
            ),
            "cs": (
                "a65adb8b32e3bc664f21ecba7a6e7f6950fd1f405e135f7c312faabdb6255077",
                "b63226e05c4bd5dd6a42897d74b86a1b9d2c31498252c572b1ea7f7996927fcc",
                "200a4a74cc9560f051924abb9803be008d1908d77f747e9141aeb86dfd2797f1",
            ),
        },
    )
}


def with_downloads(data: DataSettings) -> DataSettings:
    """`data`, with the corpus's files for the sets that it does not name itself."""
    if data.corpus is None:
        return data
    if data.corpus not in CORPORA:
        raise HpbgpuError(f"data.corpus={data.corpus} is not known. Use: {', '.join(CORPORA)}.")
    corpus, folder = CORPORA[data.corpus], user_cache() / "corpora" / data.corpus
    languages = data.source or "de", data.target or "en"
    if lacking := [code for code in languages if code not in corpus.checksums]:
        known = ", ".join(corpus.checksums)
        raise HpbgpuError(f"{data.corpus} has no language {lacking[0]}. Use two of: {known}.")
    log.info("The corpus is %s, kept in %s.", corpus.credit, folder)
    data = dataclasses.replace(data, source=languages[0], target=languages[1])
    for number, (setting, prefix) in enumerate(corpus.prefixes.items()):
        if getattr(data, setting) is None:
            for code in languages:
                path = folder / f"{prefix}.{code}.gz"
                _fetch(data.url or corpus.url, path, corpus.checksums[code][number])
            setattr(data, setting, str(folder / prefix))
    return data


def _fetch(folder_url: str, path: Path, checksum: str) -> None:
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == checksum:
        return
    from http.client import HTTPException
    from urllib.request import urlopen

    url = f"{folder_url.rstrip('/')}/{path.name}"
    remedy = f"Try again, name a mirror in data.url, or put the file in {path.parent}."
    log.info("Downloading %s …", url)
    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(_MOST_BYTES)
    except (OSError, HTTPException, ValueError) as error:
        raise HpbgpuError(f"{url} can't be downloaded ({error}). {remedy}") from None
    if (found := hashlib.sha256(content).hexdigest()) != checksum:
        raise HpbgpuError(f"{url} has the checksum {found}, not {checksum}. {remedy}")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.draft")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
