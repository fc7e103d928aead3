"""`attach` under TRL's trainers, with raw text and a tiny language model."""

import random

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import BitsAndBytesConfig, LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast
from trl import DPOConfig, DPOTrainer, SFTConfig, SFTTrainer

from torch_stackelberg import Limit, StackelbergOptimizer
from torch_stackelberg.huggingface import attach

WORDS = ["<pad>", "<eos>", "yes", "no", *"abcdefgh"]
ARGUMENTS = {
    "use_cpu": True,
    "bf16": False,
    "report_to": "none",
    "disable_tqdm": True,
    "max_steps": 8,
    "learning_rate": 0.01,
    "per_device_train_batch_size": 8,
    "save_strategy": "no",
}
LORA = {"r": 4, "target_modules": "all-linear", "task_type": "CAUSAL_LM"}


def tokenizer():
    inner = Tokenizer(models.WordLevel({word: k for k, word in enumerate(WORDS)}, "<pad>"))
    inner.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=inner, pad_token="<pad>", eos_token="<eos>")


def language_model(width=16):
    torch.manual_seed(0)
    sizes = {"hidden_size": width, "intermediate_size": width, "num_attention_heads": 2}
    config = LlamaConfig(vocab_size=len(WORDS), num_hidden_layers=1, initializer_range=0.2, **sizes)
    return LlamaForCausalLM(config)


def prompts(count, seed, **answers):
    chance = random.Random(seed)
    rows = [{"prompt": " ".join(chance.choices("abcdefgh", k=7)), **answers} for _ in range(count)]
    return Dataset.from_list(rows)


@torch.no_grad()
def margin_of_yes(model):
    logits = model.eval()(torch.randint(4, len(WORDS), (64, 7))).logits[:, -1]
    return (logits[:, WORDS.index("yes")] - logits[:, WORDS.index("no")]).mean().item()


def sft(folder, model, config=None, **options):
    return SFTTrainer(
        model,
        SFTConfig(str(folder), **ARGUMENTS | (config or {})),
        train_dataset=prompts(64, 0, completion=" no"),
        processing_class=tokenizer(),
        peft_config=LoraConfig(**LORA),
        **options,
    )


def test_sft_steers_the_adapters_and_leaves_the_trainers_metrics_alone(tmp_path):
    test = prompts(64, 2, completion=" yes")
    (plain := sft(tmp_path, language_model(), eval_dataset=test)).train()
    trainer = sft(tmp_path, language_model(), eval_dataset=test)
    attached = attach(trainer, prompts(32, 1, completion=" yes"), budget=12)
    trainer.train()
    assert attached.report().trust > 0.5
    assert trainer._total_train_tokens == plain._total_train_tokens
    assert not trainer._metrics["eval"]
    assert trainer.evaluate()["eval_loss"] < plain.evaluate()["eval_loss"] - 0.3


@pytest.mark.parametrize("bits", [4, 8])
def test_qlora_steers_the_adapters_and_keeps_the_quantised_weights(tmp_path, bits):
    language_model(64).save_pretrained(tmp_path / "model")
    config = BitsAndBytesConfig(**{f"load_in_{bits}bit": True}, bnb_4bit_quant_type="nf4")
    model = LlamaForCausalLM.from_pretrained(
        tmp_path / "model", quantization_config=config, device_map="cpu", dtype=torch.float32
    )
    codes = {p: p.data.clone() for p in model.parameters() if not p.is_floating_point()}
    trainer = sft(tmp_path, model, eval_dataset=(trusted := prompts(16, 1, completion=" yes")))
    attached = attach(trainer, trusted, budget=6)
    trainer.train()
    assert len(codes) == 7
    assert all(torch.equal(p.data, before) for p, before in codes.items())
    report, loss = attached.report(), trainer.evaluate()["eval_loss"]
    assert report.val_loss == pytest.approx(loss, rel=0.02)
    assert loss < report.compare().before.value - 0.2


def test_packing_leaves_the_trusted_examples_apart(tmp_path):
    config = {"packing": True, "packing_strategy": "wrapped", "max_length": 256, "max_steps": 2}
    trainer = sft(tmp_path, language_model(), config)
    attached = attach(trainer, prompts(24, 1, completion=" yes"), budget=20)
    trainer.train()
    assert "On 24 held-out" in str(attached.report())


@pytest.mark.filterwarnings("ignore:With .* examples", "ignore:To keep")
def test_sft_keeps_a_limit_on_raw_text(tmp_path):
    def rise(**options):
        kept = prompts(64, 1, completion=" yes")
        trainer = sft(tmp_path, language_model(), eval_dataset=kept)
        before = trainer.evaluate()["eval_loss"]
        attach(trainer, limits={"yes": Limit(kept, **options)})
        trainer.train()
        return trainer.evaluate()["eval_loss"] - before

    assert rise(max_rise=9.0) < 9.0
    assert rise(max_rise=0.01) < 0.05


@pytest.mark.parametrize("precompute", [False, True])
def test_dpo_follows_the_trusted_preferences(tmp_path, precompute):
    trainer = DPOTrainer(
        language_model(),
        language_model(),
        DPOConfig(str(tmp_path), precompute_ref_log_probs=precompute, **ARGUMENTS),
        train_dataset=prompts(64, 0, chosen=" no", rejected=" yes"),
        processing_class=tokenizer(),
    )
    before = margin_of_yes(trainer.model)
    attached = attach(trainer, prompts(32, 1, chosen=" yes", rejected=" no"), budget=8)
    trainer.train()
    assert margin_of_yes(trainer.model) > before
    assert attached.report().held_out_loss < 0.69


def test_an_optimizer_that_was_built_before_the_adapters_is_refused(tmp_path):
    model, tokens = language_model(), list(torch.randint(4, len(WORDS), (2, 16, 7)))
    optimizer = StackelbergOptimizer(
        model, tokens[:1], tokens[1:], batch_loss=lambda model, x: model(x, labels=x).loss
    )
    with pytest.raises(ValueError, match="frozen since it was built.*huggingface.attach"):
        sft(tmp_path, model, optimizers=(optimizer, None)).train()
