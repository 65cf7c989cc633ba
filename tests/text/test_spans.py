"""What counts as a span that is not language, and what does not."""

import pytest

from hpbgpu import HpbgpuError
from hpbgpu.settings.commands import ProtectSettings
from hpbgpu.text.processing import Span
from hpbgpu.text.processors import learn_processor
from hpbgpu.text.raw.spans import PATTERNS, TERM, SpanFinder
from tests.support.spans import check_line

words = str.split
FINDER = SpanFinder([name for name, each in PATTERNS.items() if not each.doubtful], lists=True)
SPANS = [
    *words("%s %u %.*s %-10s %.2f %llu %#o %m %@ %1 %1$s %(hund)s %NAME% %d%% %s:%d %s.%s --%s"),
    *words("{} {0} {0:d} {name} {名前} {{name}} ${x} %{count} $HOME $(user) [X7X] \\n \\wj*"),
    *["{{ user.name }}", "{% if x %}", '<x id="1"/>', "<br />", "<!-- a -->", "\\v 12", "</b>"],
    *words("https://de.example.org/wiki/Größe_(x)/Ball?a=1&b=2 example.org/hund/ball www.a.de"),
    *words("https://ru.example.org/wiki/Москва example.org me@a.example иван@почта.рф"),
    *words("/etc/passwd /tmp ~/.bashrc ./run ../a/b src/main.py \\\\srv\\share *.txt a.out"),
    "C:\\Program Files\\Foo\\a.exe",
    *words("snake_case MAX_SIZE __init__ std::vector f() foo.bar() core.editor @anna #tag"),
    *words("-a --all --dry-run --color=auto --[no-]x \x1b[0m \uffed"),
    *words("%#@count@ %<n>d %<PRIu64> %I64d @@name@@ [[name]] $t(key) {\\an8} $HOME/bin"),
    *[
        "<%= name %>",
        "`git add`",
        "E'...'",
        'r"\\d+"',
        *words("пример.рф/путь doi:10.1000/x1 tel:+1-555 (&O)"),
    ],
]
LANGUAGE = [
    *words("and/or he/she/it Lehrer/innen Ein-/Ausgabe km/h 1/2 z.B. e.g. U.S. 3.5mm Ende.Neu"),
    *[
        "100%ig",
        "5% der",
        "50 % der",
        "$5",
        "C#",
        "a--b",
        "Sport- und -geräte",
        "-5",
        "„x“-y",
        "a < b > c",
    ],
    *words("[NOTE] [X] [X,1] | ||| <s> </s> <unk> <file> &amp; Con_nect _File iPhone Hund...und"),
    *["`a' und `b'", "o`g`li", "[b]", '„B"/„C"', "Hinweis:gut", "🇩🇪"],
]


def found(line, finder=FINDER):
    return [span.text for span in finder.find(line)]


@pytest.mark.parametrize("frame", ["Er liest {} oft.", "Lies {}.", "Er („{}“), ja", "请看 {}，好"])
def test_a_span_is_found_whole_and_alone(frame):
    assert [found(frame.format(span)) for span in SPANS] == [[span] for span in SPANS]


@pytest.mark.parametrize("line", ["Pass &f() on", "A <b>f(&f()V"])
def test_a_mark_before_a_span_is_no_menu_key(line):
    check_line("en", line)


def test_language_is_left_alone():
    assert [text for text in LANGUAGE if found(f"Er liest {text} oft.")] == []


def test_an_address_ends_where_a_script_without_spaces_begins():
    assert found("请访问example.org/a获取，或者https://a.example查看") == [
        "example.org/a",
        "https://a.example",
    ]


@pytest.mark.parametrize(
    ("line", "marks"),
    [
        *[(f"{mark} Ein Hund", [mark]) for mark in ("1.", "2.3.", "a)", "(iv)", "-", "•", "- [x]")],
        *[(f"{mark} Ein Hund", [mark]) for mark in words("а) (β) א. 가. (क) IV. 1.2.3 ● [1] ١-")],
        *[(f"{mark}狗在跑", [mark]) for mark in words("一、 （1） (十二) 1. ❶")],
        *[(line, []) for line in ("г. Москва", "(株)日立", "1.5倍")],
        ("\t  * Ein Hund", ["\t  ", "*"]),
        ("<li>1. Ein Hund", ["<li>", "1."]),
        *[(line, []) for line in ("1.5 Liter", "z. B. hier", "J. Smith", "-5 Grad", "1.")],
    ],
)
def test_list_marks(line, marks):
    assert found(line) == marks


def test_a_choice_keeps_its_syntax_and_leaves_its_messages():
    line = "{n, plural, =0 {no file} other {# files of {name} here}} {a} or {b}"
    assert found(line) == ["{n, plural, =0 {", "} other {#", "{name}", "}}", "{a}", "{b}"]


def learnt(source, target, **protect):
    return learn_processor("raw", (source, target), ("xx", "yy"), ProtectSettings(**protect))


def test_the_corpus_can_show_that_a_pattern_is_language():
    turkish = [f"Fiyat %{n % 9 + 1} arttı." for n in range(12)]
    english = [f"The price rose {n % 9 + 1}%." for n in range(12)]
    assert learnt(turkish, english).read("Fiyat %5 %s").slots == {3: "%s"}
    assert learnt(turkish, turkish).read("Fiyat %5").slots == {1: "%5"}


def test_numbered_placeholders_and_added_keys_leave_their_patterns_on():
    text = learnt(["%s in %d", "_Open"] * 12, ["%2$d의 %1$s", "열기(_O)"] * 12)
    assert text.read("a {name}").slots == {1: "{name}"}
    assert text.target_tokens("열기(_O)") == ["열기"]


def test_a_korean_particle_touches_a_span_only_in_korean():
    text = learnt(["파일을 열기"], ["open the file"])
    for line, tokens, wanted in [
        ("/etc/a.conf를", ["⟦address⟧￭", "to"], "/etc/a.conf to"),
        ("/etc/a.conf를", ["⟦address⟧￭", "를"], "/etc/a.conf를"),
        ("<b>파일</b>을", ["file", "to"], "<b>file</b> to"),
        ("<b>파일</b>을", ["파일", "을"], "<b>파일</b>을"),
    ]:
        assert text.write(tokens, text.read(line), [(0, 0), (1, 1)]).text == wanted


@pytest.mark.parametrize("span", ["$1", ":name"])
def test_a_doubtful_pattern_needs_a_corpus_that_copies_it(span):
    line = f"pay {span} now"
    assert learnt([line] * 9, [line] * 9).read(line).slots == {1: span}
    assert not learnt(["a"], ["a"]).read(line).slots


def test_settings_add_a_pattern_and_turn_kinds_off():
    line, text = "1. <b>Teil</b> AB-12 x %s --all", ["a"]
    assert list(learnt(text, text, pattern=r"[A-Z]+-\d+ x").read(line).slots.values()) == [
        *("AB-12 x", "%s", "--all")
    ]
    assert list(learnt(text, text, kinds=["options"]).read(line).slots.values()) == ["--all"]
    read = learnt(text, text, kinds="none").read(line)
    assert not read.slots and not read.has_markup
    with pytest.raises(HpbgpuError, match=r"protect\.kinds=urls is not known.*addresses"):
        learnt(text, text, kinds=["urls"])
    with pytest.raises(HpbgpuError, match=r"protect\.pattern=.* is not a regular expression"):
        learnt(text, text, pattern="(")
    with pytest.raises(HpbgpuError, match="needs text=raw"):
        learn_processor("tokenized", (text, text), ("xx", "yy"), ProtectSettings(pattern="a"))


def test_a_given_span_is_written_as_its_own_text():
    text = learnt(["a"], ["a"])
    read = text.read("a side panel %s", [Span(2, 12, TERM, "Seitenleiste")])
    assert text.write(read.tokens, read).text == "a Seitenleiste %s"


@pytest.mark.parametrize(
    "unit", ["a.", "a/", "<a b ", "<b>", "{", "%s", "a_", "-", "a@", "\\", '("']
)
def test_a_hostile_line_comes_back(unit):
    check_line("en", unit * 400)


@pytest.mark.parametrize("indent", ["\x1d", " \xa0\xa0", "\t"])
def test_an_indent_of_any_spaces_stays(indent):
    check_line("en", f"{indent}a b")
