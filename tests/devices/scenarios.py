"""Runs on the simulated accelerator and on the CPU. Import it only in a process of its own."""

import io
import warnings
from unittest import mock

import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import ExactPlan, Limit, solve, steer

from ..problems import TRAIN, VAL, batch_at, blobs, classifier, fitted, stackelberg
from . import accelerator

DEVICE = accelerator.install()
FAKE = accelerator.NAME
OPTIONS = {
    "move": {"budget": 1.0},
    "target": {"target": 0.6},
    "max_rise": {"max_rise": 0.05, "val": (VAL[0], (VAL[1] + 2) % 3)},
    "limits": {"budget": 1.0, "limits": {"kept": Limit(blobs(60, 7), target=0.7)}},
    "Algorithm 2": {"algorithm": "intermediate", "target": 0.6},
    "exact plan": {
        "plan": ExactPlan(max_iterations=3),
        "train": TRAIN,
        "plan_every": None,
        "base": None,
        "lr": 0.1,
    },
}


def loss(outputs, y):
    return F.cross_entropy(outputs, y.to(outputs.device))


def weights(model):
    return [x for tensor in model.state_dict().values() for x in tensor.cpu().flatten().tolist()]


def steps(model, optimizer, numbers):
    """Returns the host's waits in each call of the optimizer."""
    waits, device = [], next(model.parameters()).device
    for step in numbers:
        x, y = batch_at(step)
        loss(model(x.to(device)), y).backward()
        before = DEVICE.waits
        optimizer.step()
        optimizer.zero_grad()
        waits.append(DEVICE.waits - before)
    return waits


def normalised():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8, False), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 3))


def resumed_run(name, device):
    """Half of a run, then a checkpoint through a file, and the other half in a new optimizer."""
    model, file = normalised().to(device), io.BytesIO()
    options = {"total_steps": 12, "base": "sgd"} | OPTIONS[name]
    steps(model, optimizer := stackelberg(model, **options), range(6))
    torch.save(optimizer.state_dict(), file)
    optimizer = stackelberg(model, **options)
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=True))
    steps(model, optimizer, range(6, 12))
    return [optimizer.report().val_loss, *weights(model)]


def steered(device):
    model, rows = fitted(classifier(), blobs(300, 1)).to(device), VAL[1] < 2
    report = steer(model, (VAL[0][rows], VAL[1][rows]), loss_fn=loss, max_gradients=60)
    return [report.trust, *weights(model)]


def solved(algorithm, device):
    torch.manual_seed(0)
    model = nn.Linear(6, 3).to(device)
    options = {"algorithm": algorithm, "steps": 4, "max_iterations": 3}
    solution = solve(model, TRAIN, VAL, loss_fn=loss, **options)
    return [solution.algorithm == "newton", *weights(model)]


class Spread(nn.Module):
    def __init__(self, device):
        super().__init__()
        self.first, _, self.last = classifier()
        self.last.to(device)

    def forward(self, x):
        return self.last(self.first(x).tanh().to(self.last.weight.device))


@mock.patch("torch_stackelberg._model.evaluator._FEW_WEIGHTS", 0)  # As for a large model
def spread_run(name, device):
    model = Spread(device)
    optimizer = stackelberg(model, "sgd", loss_fn=loss, total_steps=12, **OPTIONS[name])
    before = DEVICE.get_rng_state()
    steps(model, optimizer, range(12))
    return [torch.equal(DEVICE.get_rng_state(), before), *weights(model)]


def waits(count, **options):
    model = classifier().to(FAKE)
    optimizer = stackelberg(model, total_steps=count, plan_every=None, **options)
    return steps(model, optimizer, range(count))


def run_all():
    warnings.simplefilter("ignore")
    DEVICE.has_float64 = False
    runs = {name: (resumed_run, name) for name in OPTIONS} | {"steer": (steered,)}
    runs |= {f"solve by {name}": (solved, name) for name in (None, "augmented", "intermediate")}
    runs |= {f"{name} on two devices": (spread_run, name) for name in ("move", "target")}
    found = {
        name: [run(*arguments, device) for device in ("cpu", FAKE)]
        for name, (run, *arguments) in runs.items()
    }
    found["waits"] = {"move": waits(24, budget=12), "target": waits(120, target=0.5, alpha=0)}
    return found
