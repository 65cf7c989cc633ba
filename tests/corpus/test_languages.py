"""Names and codes of languages."""

import pytest

from hpbgpu.text.languages import best_matches, language_of


@pytest.mark.parametrize(
    ("code", "names"),
    [
        ("fr", "fr FR fra fre fr-CA fr_CA.UTF-8 fra_Latn French français Französisch"),
        ("tr", "tr tur tur_Latn Turkish Türkçe TÜRKÇE"),
        ("sw", "sw swa swh swh_Latn Swahili Kiswahili"),
        ("zh", "zh zho chi cmn zho_Hant zh-CHS 简体中文 Mandarin"),
        ("he", "he iw heb עברית"),
        ("sr", "sr sr@latin srp_Cyrl"),
        ("no", "no nor Norwegian"),
        ("nan", "nan"),
        ("bzd", "bzd Bribri"),
        (None, "src tgt trg source target text und x-mine de2 Germany Frenchman 1 -"),
    ],
)
def test_all_names_of_a_language_give_one_code(code, names):
    assert {name: language_of(name) for name in names.split()} == dict.fromkeys(names.split(), code)


@pytest.mark.parametrize(
    ("wanted", "offered", "best"),
    [
        ("en-GB", ["en-US", "en", "EN_gb"], [2]),
        ("en-GB", ["en-US", "English"], [1]),
        ("en-GB", ["de", "en-US"], [1]),
        ("en-GB", ["English (United States)", "English (United Kingdom)"], [1]),
        ("en", ["en-US", "en-GB"], [0, 1]),
        ("eng", ["en-US", "en"], [1]),
        ("zh-Hant", ["zh-CN", "zh-TW"], [1]),
        ("zh-CN", ["zho_Hant", "zho_Hans"], [1]),
        ("zh-TW", ["Chinese (Simplified)", "Chinese (Traditional)"], [1]),
        ("zh", ["zh-CN", "zh-Hant"], [0, 1]),
        ("no", ["sv", "nb-NO"], [1]),
        ("nb", ["nn", "sv"], []),
        ("src", ["sc", "SRC"], [1]),
        ("src", ["sc", "tgt"], []),
    ],
)
def test_the_nearest_variety_is_picked(wanted, offered, best):
    assert best_matches(wanted, offered) == best
