"""The networks' own kernels and gradients, against PyTorch and NumPy."""

import numpy as np
import pytest
import torch
from torch import nn

from hpbgpu.core.halves import as_bits, halved, widened
from hpbgpu.core.jit import kernel
from hpbgpu.features.joint.training import _SampledSums
from hpbgpu.neural import word_classes, words
from hpbgpu.neural.both_ways import both_ways
from hpbgpu.neural.row_sums import row_sums
from hpbgpu.neural.words import Words


@kernel
def widen(halves, out):
    for place in range(len(halves)):
        out[place] = widened(halves[place])


def test_every_finite_half_is_widened_exactly_and_none_overflows():
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves)]
    widen(as_bits(halves), found := np.empty(len(halves), np.float32))
    assert np.array_equal(found, halves.astype(np.float32))
    assert halved({"": np.float32([1e9, -1e-6, 0.5])})[""].tolist() == [65504, 0, 0.5]


def test_the_compiled_lstm_has_pytorchs_states_and_gradients():
    torch.manual_seed(0)
    both = nn.LSTM(5, 35, batch_first=True, bidirectional=True)
    sides = [nn.LSTM(5, 35) for _ in range(2)]
    for name, weights in both.named_parameters():
        setattr(sides[name.endswith("reverse")], name.removesuffix("_reverse"), weights)
    inputs, lengths = torch.randn(3, 6, 5, requires_grad=True), torch.tensor([6, 3, 1])
    packed = both(nn.utils.rnn.pack_padded_sequence(inputs, lengths, batch_first=True))[0]
    states = (
        nn.utils.rnn.pad_packed_sequence(packed, batch_first=True)[0],
        both_ways(*sides, lengths, inputs),
    )
    torch.testing.assert_close(*states, atol=1e-4, rtol=0)
    slopes = torch.randn(3, 6, 70)
    gradients = (torch.autograd.grad(own, [inputs, *both.parameters()], slopes) for own in states)
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0)


@pytest.mark.parametrize("size", [3, 70])
def test_sums_of_rows_have_pytorchs_gradient_and_add_to_a_kept_one(size):
    tables = [torch.randn(6, size, requires_grad=True) for _ in range(2)]
    pairs = [(table, torch.randint(6, (4, 5, 2 + n))) for n, table in enumerate(tables)]
    plain, slopes = sum(table[index].sum(2) for table, index in pairs), torch.randn(4, 5, size)
    torch.testing.assert_close(row_sums(*pairs[0], pairs[1]), plain)
    expected = torch.stack(torch.autograd.grad(plain, tables, slopes))
    for times in (1, 2):
        row_sums(*pairs[0], pairs[1]).backward(slopes)
        torch.testing.assert_close(torch.stack([table.grad for table in tables]), times * expected)
    with pytest.raises(IndexError):
        row_sums(tables[0], torch.tensor([[6]]))


def test_words_that_are_multiplied_once_sum_as_those_multiplied_in_each_place():
    words = Words(np.array([0, 1, 1, 2]), np.array([0, 1, 1]), 5)
    given, weights = torch.randint(4, (9, 3)), torch.randn(3, 7, 5)
    expected = torch.einsum("npe,poe->no", words(given), weights)
    torch.testing.assert_close(words.summed_products(given, weights.flatten(0, 1)), expected)


def test_the_sampled_softmax_has_the_gradients_of_its_values():
    torch.manual_seed(0)
    shapes = (2, 3, 4), (2, 5, 4), (2, 5)
    learnt = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    answers, log_chances = torch.randint(4, (2, 3)), -torch.rand(2, 5, dtype=torch.float64)
    log_chances[0, 4] = torch.inf
    logits = learnt[0] @ learnt[1].mT + learnt[2][:, None]
    is_answer = nn.functional.one_hot(answers, 5).bool()
    plain = (
        logits[is_answer],
        torch.where(is_answer, logits, logits - log_chances[:, None]).exp().sum(2).flatten(),
    )
    ours, slopes = (
        _SampledSums.apply(*learnt, answers, log_chances),
        list(torch.randn(2, 6).double()),
    )
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(*(torch.autograd.grad(own, learnt, slopes) for own in (ours, plain)))


def test_word_classes_group_words_that_keep_the_same_company_in_any_blocks(monkeypatch):
    kinds = np.arange(3000) % 3
    text = 4 + 5 * kinds + np.random.default_rng(0).integers(5, size=3000)
    found = []
    for block in (2**20, 7):
        monkeypatch.setattr(word_classes, "_TOKENS_AT_ONCE", block)
        classes = word_classes.word_classes(text, 19, 12)
        found.append([classes, word_classes.exchanged(text, classes)])
        assert len(set(zip(classes[text], kinds, strict=True))) == len(set(classes[text]))
    assert np.array_equal(*found)


def test_only_the_commonest_words_get_rows_of_their_own(monkeypatch):
    text = np.random.default_rng(0).permutation(np.repeat(np.arange(4, 10), [3, 9, 2, 7, 5, 8]))
    for most, expected in ((10, [4, 5, 7, 8, 9]), (3, [5, 7, 9])):
        monkeypatch.setattr(words, "MOST_ROWS", most)
        row, row_class = words.word_rows(text, 10, 2)
        assert np.flatnonzero(row >= 4 + 2).tolist() == expected
        assert len(row_class) == 4 + 2 + len(expected)


def test_the_exchange_algorithm_reads_an_even_sample_of_a_long_text(monkeypatch):
    monkeypatch.setattr(word_classes, "_TOKENS_AT_ONCE", 100)
    monkeypatch.setattr(word_classes, "MOST_TOKENS", 2000)
    kinds = np.arange(3000) % 3
    text = 4 + 5 * kinds + np.random.default_rng(0).integers(5, size=3000)
    text[150] = 19  # in a block that the sample leaves out
    start = np.array([0, 1, 2, 3, *np.repeat([4, 5, 6], 5), 5])
    wrong = start.copy()
    wrong[4] = 6
    assert np.array_equal(word_classes.exchanged(text, wrong), start)
