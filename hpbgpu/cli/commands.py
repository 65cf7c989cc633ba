"""The commands of `hpbgpu`: for each, its module and one line on what it does."""

# Each has a module here, with `SETTINGS` and `run`, and a config of its name in `conf/`.
COMMANDS = {
    "train": ("train", "train and tune a model on a parallel corpus"),
    "decode": ("decode", "translate text with a model"),
    "learn": ("learn", "add corrections to a model, or list or remove them"),
    "serve": ("serve", "translate for other programs, by LibreTranslate's protocol"),
    "import": ("importing", "make a model from another tool's system"),
    "export": ("export", "write a model as a Moses system"),
    "align": ("align", "link the words of a parallel corpus"),
    "reorder": ("reorder", "put source text in the target language's order"),
    "explain": ("explain", "show on a page how sentences were translated"),
    "report": ("report", "compare the runs of a sweep"),
    "cache": ("cache", "list the cached stages of training, and prune them"),
    "doctor": ("doctor", "check and time this machine's devices"),
}
