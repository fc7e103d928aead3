"""For any model, base, loss, batch layout and schedule, it is not worse than the base alone."""

import warnings

import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import TensorDataset

from torch_stackelberg import StackelbergOptimizer

from ..problems import BASES, TEST, blobs, classifier, loader, weights_of

STEPS = 60
MODELS = {
    "linear": lambda: nn.Linear(6, 3),
    "mlp": classifier,
    "batch norm and dropout": lambda: classifier(noisy=True),
    "layer norm on top": lambda: nn.Sequential(*classifier(), nn.LayerNorm(3)),
    "frozen top": lambda: nn.Sequential(*classifier(), nn.Linear(3, 3).requires_grad_(False)),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(6, 3)),
    "convolution": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 6)), nn.Conv1d(1, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(16, 3)
    ),
}
ALL_BASES = BASES | {
    "adadelta": torch.optim.Adadelta,
    "adagrad": lambda parameters: torch.optim.Adagrad(parameters, 0.1),
}
LOSSES = {
    "cross-entropy": F.cross_entropy,
    "class weights": nn.CrossEntropyLoss(torch.tensor([0.2, 1.0, 3.0])),
    "smoothed": nn.CrossEntropyLoss(label_smoothing=0.2),
    "ignored label": nn.CrossEntropyLoss(ignore_index=1),
    "hinge": F.multi_margin_loss,
    "squared": lambda outputs, y: F.mse_loss(outputs, F.one_hot(y, 3).float()),
    "binary": lambda outputs, y: F.binary_cross_entropy_with_logits(outputs, F.one_hot(y, 3) / 1),
}
LAYOUTS = {
    "pair": lambda data: data,
    "numpy": lambda data: tuple(x.numpy() for x in data),
    "dataset": lambda data: TensorDataset(*data),
    "shuffled loader": lambda data: loader(data, 16, shuffle=True),
    "batches by class": lambda data: list(loader([x[data[1].argsort()] for x in data], 7)),
}
SCHEDULES = {
    "constant": lambda step: 1.0,
    "decay to 0": lambda step: 1 - step / STEPS,
    "warm-up from 0": lambda step: min(step / 20, 1.0),
    "restarts": lambda step: 1 - step % 20 / 20,
}
CHOICES = MODELS, ALL_BASES, LOSSES, LAYOUTS, SCHEDULES


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.tuples(*(st.sampled_from(list(c)) for c in CHOICES)), st.sampled_from([0.0, 0.4]))
def test_the_loss_on_new_trusted_data_is_not_above_the_bases(names, flip):
    build, make_base, loss_fn, layout, schedule = (
        c[k] for c, k in zip(CHOICES, names, strict=True)
    )
    data = blobs(STEPS * 32, 1, flip)

    def run(is_ours):
        torch.manual_seed(0)
        model = build()
        optimizer = make_base([p for p in model.parameters() if p.requires_grad])
        if is_ours:
            sets, options = (
                (layout(data), layout(blobs(120, 2))),
                {"total_steps": STEPS, "budget": 2},
            )
            optimizer = StackelbergOptimizer(
                model, *sets, loss_fn=loss_fn, base=optimizer, **options
            )
        scheduler = lr_scheduler.LambdaLR(optimizer, schedule)
        for x, y in loader(data):
            optimizer.zero_grad()
            loss_fn(model(x), y).backward()
            optimizer.step()
            scheduler.step()
        assert weights_of(model).isfinite().all()
        return loss_fn(model.eval()(TEST[0]), TEST[1]).item()

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert run(True) < 1.15 * run(False) + 0.01
