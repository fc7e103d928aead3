"""`attach` under the trainer of sentence-transformers."""

import pytest
import torch
from datasets import Dataset, DatasetDict
from sentence_transformers import (
    SentenceTransformer,
    SentenceTransformerTrainer,
    SentenceTransformerTrainingArguments,
)
from tokenizers import Tokenizer
from tokenizers.models import WordLevel
from tokenizers.pre_tokenizers import Whitespace

from torch_stackelberg.huggingface import attach

try:
    from sentence_transformers.sentence_transformer import losses, modules
except ImportError:  # Older releases have them elsewhere.
    from sentence_transformers import losses
    from sentence_transformers import models as modules

pytestmark = pytest.mark.filterwarnings("ignore:.*examples of val_data")


def pairs(count, column, is_wrong=False):
    """Two texts of three topics, and whether their topic is the same. A wrong set says never."""
    topics = torch.randint(3, (2, count, 1))
    first, second = (
        [" ".join(map(str, row)) for row in (5 * x + torch.randint(5, (count, 4))).tolist()]
        for x in topics
    )
    is_same = (topics[0] == topics[1]).flatten() & (not is_wrong)
    labels = is_same.float() if column == "score" else is_same.long()
    return Dataset.from_dict({"first": first, "second": second, column: labels.tolist()})


def trainer_for(folder, train, loss):
    torch.manual_seed(0)
    words = Tokenizer(WordLevel({str(k): k for k in range(15)}, "0"))
    words.pre_tokenizer = Whitespace()
    embedding = modules.StaticEmbedding(words, embedding_dim=16)
    model = SentenceTransformer(modules=[embedding], device="cpu")
    quiet = {"use_cpu": True, "report_to": "none", "save_strategy": "no", "disable_tqdm": True}
    arguments = SentenceTransformerTrainingArguments(
        str(folder), max_steps=20, learning_rate=0.05, per_device_train_batch_size=8, **quiet
    )
    return SentenceTransformerTrainer(model, arguments, train_dataset=train, loss=loss(model))


def test_the_weights_of_a_loss_are_steered_with_the_models(tmp_path):
    train, trusted, test = pairs(160, "label", True), pairs(96, "label"), pairs(200, "label")
    trainer = trainer_for(tmp_path, train, lambda model: losses.SoftmaxLoss(model, 16, 2))
    attached = attach(trainer, trusted, budget=10)
    trainer.train()
    control = trainer.optimizer.state[trainer.loss.classifier.weight]["leader_control"]
    assert control.any()
    loss = trainer.evaluate(test)["eval_loss"]
    assert loss < 0.5  # The best constant guess has 0.64.
    assert trainer.evaluate(trusted)["eval_loss"] == pytest.approx(attached.report().val_loss, 1e-4)


def test_each_named_set_is_read_whole_with_its_own_loss(tmp_path):
    def two_losses(model):
        return {"a": losses.CosineSimilarityLoss(model), "b": losses.ContrastiveLoss(model)}

    train = DatasetDict(a=pairs(80, "score", True), b=pairs(80, "score", True))
    trusted = {"a": pairs(64, "score"), "b": pairs(16, "score")}
    trainer = trainer_for(tmp_path, train, two_losses)
    trainer.args.multi_dataset_batch_sampler = "round_robin"
    with pytest.raises(ValueError, match=r"each of the data sets \['a', 'b'\]"):
        attach(trainer, trusted["a"])
    attached = attach(trainer, trusted, budget=10)
    trainer.train()
    found = trainer.evaluate(DatasetDict(trusted))
    mean = 0.8 * found["eval_a_loss"] + 0.2 * found["eval_b_loss"]
    assert attached.report().val_loss == pytest.approx(mean, rel=1e-4)
    assert trainer.evaluate(DatasetDict(a=pairs(200, "score")))["eval_a_loss"] < 0.15  # From 0.3
