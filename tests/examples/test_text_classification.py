"""The text example, with a tiny encoder that is built here."""

import itertools
import re
from pathlib import Path

import pytest
import text_classification
import torch
from text.classifier import Classifier, batches_of, load_encoder
from text.options import build_parser
from text.suspects import describe_suspects
from text.tables import Row
from transformers import BertConfig, BertModel, BertTokenizerFast

from .running import accuracies

KINDS = {"who": "person", "where": "place", "when": "time", "whither": "place"}
FILLERS = [f"w{k}" for k in range(12)]


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("encoder")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *KINDS, *FILLERS]
    (folder / "vocab.txt").write_text("\n".join(words))
    BertTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
    BertModel(BertConfig(vocab_size=len(words), num_attention_heads=2, **sizes)).save_pretrained(
        folder
    )
    return str(folder)


def write(name, kinds, fillers):
    rows = (
        f"{word} {filler},{kinds[word]}\n" for word, filler in itertools.product(kinds, fillers)
    )
    Path(name).write_text("text,label\n" + "".join(rows))


@pytest.fixture
def example(encoder, capsys):
    """The weak labels, on lines 38 to 49, take every "whither" for a time."""
    write("weak.csv", {**KINDS, "whither": "time"}, FILLERS)
    write("trusted.csv", KINDS, FILLERS[:10])
    write("test.csv", KINDS, FILLERS[10:])

    def run(*words):
        words = "weak.csv", "trusted.csv", "--model", encoder, "--lr=0.02", *words
        text_classification.main(build_parser("").parse_args(words))
        return capsys.readouterr().out

    return run


def test_three_results_and_the_wrong_labels(example):
    output = example("--test=test.csv", "--steps=60", "--fine-tune-steps", "1", "60")
    assert "48 training, 40 trusted and 8 test rows" in output
    assert accuracies(output) == {
        "AdamW": 75,
        "AdamW + 1 fine-tuning steps": 75,
        "AdamW + 60 fine-tuning steps": 100,
        "Stackelberg": 100,
    }
    listed = re.findall(r"^ +(\d+) +[\d.]+  time +place +whither w\d+$", output, re.MULTILINE)
    assert sorted(map(int, listed)) == list(range(38, 50))
    assert "disagrees with 12 of 48" in output


def test_without_a_test_file_it_lists_the_same_rows(example, monkeypatch):
    monkeypatch.setattr("torch_stackelberg._optimizer.leaders.trusted.GRADIENTS", 40)
    alone, compared = example("--steps=2"), example("--steps=2", "--test=test.csv")
    assert accuracies(alone) == {}
    assert alone[alone.index("The steered") :] == compared[compared.index("The steered") :]


def test_suspects_are_ranked_by_loss():
    rows = [Row(line, f"text {line}", "a") for line in (2, 4, 5, 9)]
    losses, predictions = torch.tensor([1.0, 0.1, 3.0, 2.0]), torch.tensor([1, 0, 2, 1])
    summary, _, *table = describe_suspects(rows, [*"abc"], losses, predictions, 2).splitlines()
    assert "3 of 4" in summary
    assert [" ".join(line.split()) for line in table] == ["5 3.00 a c text 5", "9 2.00 a b text 9"]


def test_padding_changes_nothing_and_only_the_embeddings_are_frozen(encoder):
    network, tokenizer = load_encoder(encoder)
    model = Classifier(network, tokenizer.pad_token_id, 2)
    assert network.training
    for name, p in model.named_parameters():
        assert p.requires_grad != name.startswith("encoder.embeddings.")
    rows = [Row(2, "who", "a"), Row(3, "where " * 900, "b")]
    (short, _), _ = batches_of(rows, [*"ab"], tokenizer, 1, 10)
    ((both, labels),) = batches_of(rows, [*"ab"], tokenizer, 2, 10)
    assert (short.shape, both.shape, labels.tolist()) == ((1, 3), (2, 10), [0, 1])
    torch.testing.assert_close(model.eval()(both)[:1], model(short))


@pytest.mark.parametrize(
    ("file", "kinds", "words", "message"),
    [
        ("trusted.csv", {"who": "persn"}, [], "trusted.csv: line 2 has the label 'persn'"),
        ("weak.csv", {"who": "person"}, [], "every label is 'person'"),
        ("test.csv", KINDS, ["--test=tset.csv"], "tset.csv: No such file"),
        ("test.csv", KINDS, ["--model=./no/such"], "--model ./no/such could not be loaded"),
    ],
)
def test_faults_are_named(example, file, kinds, words, message):
    write(file, kinds, FILLERS)
    with pytest.raises(ValueError, match=message):
        example(*words)
