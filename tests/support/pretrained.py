"""Tiny random networks from transformers, saved in folders with a tokenizer of letters."""

import string

import pytest
import torch

_SPECIAL = {"pad_token": "<pad>", "eos_token": "</s>", "unk_token": "<unk>"}
_LETTERS = [*_SPECIAL.values(), *string.printable, *"äöüß"]
_SIZES = {"vocab_size": len(_LETTERS), "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 1}
_LAYERS = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}


def save_network(folder, kind="gpt2", **more):
    """`bloom` takes no positions from its caller, `t5` has an encoder, and `bert` looks ahead."""
    library = pytest.importorskip("transformers")
    from tokenizers import Regex, Tokenizer, models, pre_tokenizers, processors

    letters = Tokenizer(models.WordLevel({s: n for n, s in enumerate(_LETTERS)}, "<unk>"))
    letters.pre_tokenizer = pre_tokenizers.Split(Regex("."), "isolated")
    maker, settings = library.AutoModelForCausalLM, {"initializer_range": 0.5} | _LAYERS
    if kind == "t5":
        letters.post_processor = processors.TemplateProcessing("$A </s>", None, [("</s>", 1)])
        maker = library.AutoModelForSeq2SeqLM
        settings = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
        settings["decoder_start_token_id"] = 0
    with torch.random.fork_rng():
        torch.manual_seed(1)
        network = maker.from_config(library.AutoConfig.for_model(kind, **_SIZES | settings | more))
    network.save_pretrained(folder)
    library.PreTrainedTokenizerFast(tokenizer_object=letters, **_SPECIAL).save_pretrained(folder)
    return network.eval()


def ids(text):
    return [_LETTERS.index(letter) for letter in text]
