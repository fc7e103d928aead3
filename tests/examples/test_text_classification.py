"""The text example, with a tiny encoder that is built here."""

import itertools
import re
from pathlib import Path

import predict_text
import pytest
import text_classification
import torch
from text.classifier import batches_of, load_pretrained
from text.options import build_parser
from text.tables import Row
from transformers import BertConfig, BertModel, BertTokenizerFast, pipeline

from .running import accuracies, table

KINDS = {"who": "Person", "where": "place", "when": "time", "whither": "place"}
RUN = Path("runs/text_classification")
FILLERS = [f"w{k}" for k in range(12)]


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("encoder")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *KINDS, *FILLERS]
    (folder / "vocab.txt").write_text("\n".join(words))
    BertTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
    sizes["initializer_range"] = 0.1  # So that the first token hears of the others from the start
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
        words = "weak.csv", "trusted.csv", "--model", encoder, "--lr=0.003", *words
        text_classification.main(build_parser("").parse_args(words))
        return capsys.readouterr().out

    return run


def predict(*words):
    predict_text.main(predict_text.build_parser().parse_args(words))


def test_three_results_the_wrong_labels_and_the_saved_model(example):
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
    assert "The move helped" in output
    lines, disputed = Path("weak.csv").read_text().splitlines(), table(RUN / "disputed.csv")
    assert [row["line"] for row in disputed] == listed
    assert all(lines[int(row["line"]) - 1] == f"{row['text']},{row['label']}" for row in disputed)
    assert (RUN / "report.png").exists()

    texts = ["whither w11", "who w3 w4 w5", "=when w1"]
    Path("new.csv").write_text("\n".join(["text", "", *texts]))
    predict(str(RUN / "model"), "new.csv", "--output=labels.csv")
    ours, theirs = table("labels.csv"), pipeline("text-classification", str(RUN / "model"))(texts)
    assert [(row["line"], row["label"]) for row in ours[:2]] == [("3", "place"), ("4", "Person")]
    assert [row["label"] for row in ours] == [result["label"] for result in theirs]
    probabilities = [float(row["probability"]) for row in ours]
    assert probabilities == pytest.approx([result["score"] for result in theirs], abs=1e-3)
    assert ours[2]["text"] == "'=when w1"


def test_a_class_that_only_the_trusted_file_has_is_learnt(example):
    write("weak.csv", {"who": "person", "where": "place"}, FILLERS)
    output = example("--test=test.csv", "--steps=60", "--fine-tune-steps", "--output=elsewhere")
    assert "Only the trusted file has the label 'time', first in line 22" in output
    predict("elsewhere/model", "test.csv", "--output=labels.csv")
    assert [row["label"] for row in table("labels.csv")][4:6] == ["time", "time"]


def test_prediction_refuses_a_bare_encoder_and_keeps_its_input(example, encoder):
    with pytest.raises(ValueError, match="not a model that text_classification.py has saved"):
        predict(encoder, "test.csv")
    with pytest.raises(ValueError, match="--output would overwrite test.csv"):
        predict(encoder, "test.csv", "--output=./test.csv")


def test_without_a_test_file_it_lists_the_same_rows(example, monkeypatch):
    monkeypatch.setattr("torch_stackelberg._optimizer.leaders.trusted.GRADIENTS", 40)
    alone, compared = example("--steps=2"), example("--steps=2", "--test=test.csv")
    assert accuracies(alone) == {}
    assert alone[alone.index("The steered") :] == compared[compared.index("The steered") :]


def test_padding_changes_nothing_and_only_the_embeddings_are_frozen(encoder):
    model, tokenizer = load_pretrained(encoder, [*"ab"], 10)
    assert model.network.training
    for name, p in model.named_parameters():
        assert p.requires_grad != name.startswith("network.bert.embeddings.")
    rows = [Row(2, "who", "a"), Row(3, "where " * 900, "b")]
    (short, _), _ = batches_of(rows, [*"ab"], tokenizer, 1)
    ((both, labels),) = batches_of(rows, [*"ab"], tokenizer, 2)
    assert (short.shape, both.shape, labels.tolist()) == ((1, 3), (2, 10), [0, 1])
    torch.testing.assert_close(model.eval()(both)[:1], model(short))


@pytest.mark.parametrize(
    ("files", "kinds", "words", "message"),
    [
        ("test.csv", {"who": "persn"}, ["--test=test.csv"], "line 2 has the label 'persn'"),
        ("weak.csv trusted.csv", {"who": "person"}, [], "every label is 'person'"),
        ("test.csv", KINDS, ["--test=tset.csv"], "tset.csv: No such file"),
        ("test.csv", KINDS, ["--model=./no/such"], "--model ./no/such could not be loaded"),
    ],
)
def test_faults_are_named(example, files, kinds, words, message):
    for file in files.split():
        write(file, kinds, FILLERS)
    with pytest.raises(ValueError, match=message):
        example(*words)
