"""One tiny system in each tool's files. Each translates "a de b" as "B of A"."""

# log10 P("B of A") = -0.1 - 0.2 - 0.3 - 0.4 = -1.
ARPA = """\\data\\
ngram 1=6
ngram 2=4

\\1-grams:
-2\t<unk>\t0
-99\t<s>\t-0.5
-1\t</s>\t0
-1\tA\t-0.25
-1\tB\t-0.25
-1\tof\t-0.25

\\2-grams:
-0.1\t<s> B
-0.2\tB of
-0.3\tof A
-0.4\tA </s>

\\end\\
"""

MOSES = {
    "moses.ini": """[search-algorithm]
3

[max-chart-span]
7
1000

[feature]
UnknownWordPenalty
WordPenalty
PhrasePenalty
PhraseDictionaryMemory name=Rules num-features=2 path=rules input-factor=0 output-factor=0
PhraseDictionaryMemory name=Glue num-features=1 path=glue
KENLM name=LM0 factor=0 path=lm.arpa order=2

[weight]
LM0= 0.5
WordPenalty0= -0.25
PhrasePenalty0= 0.125
Rules= 1 2
Glue= -1
""",
    "rules": """a [X] ||| A [X] ||| 0.5 1 ||| 0-0 ||| 4 2 2
b [X] ||| B [X] ||| 1 0.25 ||| 0-0
&#91;x&#93; [X] ||| &lt;s&gt; &amp; [X] ||| 1 0 ||| 0-0 0-1
[X][X] de [X][X] [X] ||| [X][X] of [X][X] [X] ||| 0.5 0.5 ||| 0-2 1-1 2-0 ||| 1 1 1 ||| |||
""",
    "glue": """<s> [X] ||| <s> [S] ||| 1 ||| 0-0
[X][S] </s> [X] ||| [X][S] </s> [S] ||| 1 ||| 0-0 1-1
[X][S] [X][X] [X] ||| [X][S] [X][X] [S] ||| 2.718281828 ||| 0-0 1-1
""",
    "lm.arpa": ARPA,
}

MOSES_PHRASES = {
    "moses.ini": """[distortion-limit]
3

[feature]
UnknownWordPenalty
WordPenalty
PhrasePenalty
PhraseDictionaryMemory name=Phrases num-features=2 path=phrases input-factor=0 output-factor=0
LexicalReordering name=Msd num-features=6 type=wbe-msd-bidirectional-fe-allff path=reordering
Distortion
KENLM name=LM0 factor=0 path=lm.arpa order=2

[weight]
LM0= 2
WordPenalty0= -0.25
PhrasePenalty0= 0.125
Phrases= 1 2
Msd= 0.1 0.2 0.3 0.4 0.5 0.6
Distortion0= 0.05
""",
    "phrases": """a ||| A ||| 0.5 1 ||| 0-0 ||| 4 2 2 ||| |||
b ||| B ||| 1 0.25
de ||| of ||| 0.5 0.5 ||| 0-0
&#91;x&#93; ||| &lt;s&gt; &#124;&#124;&#124; ||| 1 0 ||| 0-0 0-1
""",
    "reordering": """a ||| A ||| 0.1 0.2 0.7 0.3 0.3 0.4
b ||| B ||| 0.5 0.2 0.3 0.1 0.8 0.1
b ||| pruned ||| 0.2 0.2 0.6 0.2 0.2 0.6
""",
    "lm.arpa": ARPA,
}

CDEC = {
    "cdec.ini": """formalism=scfg
grammar=grammar
add_pass_through_rules=true
cubepruning_pop_limit=30  # search alone
feature_function=WordPenalty
feature_function=KLanguageModel lm.arpa
""",
    "grammar": """[X] ||| a ||| A ||| F=0.5 ||| 0-0
[X] ||| b ||| B ||| 3 4 F=1
[X] ||| c ||| C C ||| F=1
[X] ||| [X,1] de [X,2] ||| [2] of [X,1] ||| G=2 ||| 1-1
""",
    "weights": """# tuned
LanguageModel 2
WordPenalty -1
Glue -3
PassThrough -10
F -1
G 0.25
PhraseModel_0 0.5
PhraseModel_1 -0.5
""",
    "lm.arpa": ARPA,
}

JOSHUA = {
    "joshua.config": """feature-function = LanguageModel -lm_type kenlm -lm_order 2 -lm_file lm.arpa
feature-function = OOVPenalty
feature-function = WordPenalty
tm = thrax -owner pt -maxspan 12 -path grammar
tm = thrax -owner glue -maxspan -1 -path glue
mark_oovs = false
top_n = 10

lm_0 2
tm_pt_0 1
tm_pt_1 0.5
Named 0.25
tm_glue_0 -3
WordPenalty -1
OOVPenalty 1
""",
    "grammar": """[X] ||| a ||| A ||| 0.5 1
[X] ||| b ||| B ||| 1 2 Named=4
[X] ||| [X,1] de [X,2] ||| [X,2] of [X,1] ||| 0 1 ||| 1-1
""",
    "glue": """[GOAL] ||| <s> ||| <s> ||| 0
[GOAL] ||| [GOAL,1] [X,2] ||| [GOAL,1] [X,2] ||| -1
[GOAL] ||| [GOAL,1] </s> ||| [GOAL,1] </s> ||| 0
""",
    "lm.arpa": ARPA,
}

SYSTEMS = {"moses": MOSES, "cdec": CDEC, "joshua": JOSHUA}


def write_system(folder, files, *edits):
    """Write the files and return the config. An edit is (file, old, new); "" for old appends."""
    texts = dict(files)
    for name, old, new in edits:
        text = texts.get(name, "")
        assert old in text
        texts[name] = text.replace(old, new, 1) if old else text + new + "\n"
    folder.mkdir(exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder / next(iter(files))
