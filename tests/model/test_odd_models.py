"""Models and losses that are not like an MLP with a cross-entropy."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from ..problems import TEST, VAL, assert_same, classifier, fitted, stackelberg, train, val_loss


class Remembering(nn.Sequential):
    """Keeps a counter, a list and a tensor outside its parameters and buffers."""

    def __init__(self):
        super().__init__(*classifier())
        self.calls, self.sizes, self.mean = 0, [], torch.zeros(6)

    def forward(self, x):
        self.calls += 1
        self.sizes.append(len(x))
        self.mean.lerp_(x.mean(0), 0.1)
        return super().forward(x)


def test_our_passes_leave_no_trace_in_plain_attributes():
    ours, plain = Remembering(), Remembering()
    train(ours, stackelberg(ours), 40)
    train(plain, torch.optim.SGD(plain.parameters()), 40)
    assert_same(*([model.calls, model.sizes, model.mean] for model in (ours, plain)))


@pytest.mark.parametrize("target", [None, 0.65])
def test_a_spectral_norm_follows_the_move(target):
    model = classifier()
    nn.utils.parametrizations.spectral_norm(model[0])
    optimizer = stackelberg(model, target=target)
    train(model, optimizer, 40).eval()
    assert torch.linalg.matrix_norm(model[0].weight, 2).item() == pytest.approx(1, abs=0.02)
    loss = F.cross_entropy(model(VAL[0]), VAL[1]).item()
    assert loss == pytest.approx(optimizer.report().val_loss, rel=1e-4)
    assert loss <= 0.651


def test_a_loss_that_differentiates_by_the_input():
    def slope_loss(model, batch):
        x = batch[0].clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        return F.mse_loss(slope, batch[1])

    x = torch.linspace(-2, 2, 200)[:, None]
    model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
    biased, val = (x, x.cos() + 0.5), (x[::2], x[::2].cos())
    optimizer = stackelberg(model, "adamw", biased, val, batch_loss=slope_loss, total_steps=100)
    for _ in range(100):
        optimizer.zero_grad()
        slope_loss(model, biased).backward()
        optimizer.step()
    assert slope_loss(model, (x[1::2], x[1::2].cos())) < 0.1  # The bias gives 0.25.


class Detector(nn.Module):
    """Returns its loss only in training mode."""

    def __init__(self):
        super().__init__()
        self.body = classifier(noisy=True)

    def forward(self, x, y=None):
        return {"class": F.cross_entropy(self.body(x), y)} if self.training else [self.body(x)]


def test_a_loss_that_exists_only_in_training_mode():
    model = Detector()
    optimizer = stackelberg(model, batch_loss=lambda model, batch: model(*batch)["class"])
    fitted(model.body, steps=40, optimizer=optimizer)
    assert optimizer.report().val_loss == pytest.approx(val_loss(model.body), rel=1e-5)
    assert val_loss(model.body, TEST) < 0.6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"max_rise": 0.5}], ids=["move", "max_rise"])
def test_a_scripted_model_gives_the_result_of_the_plain_one(options):
    def final_loss(model):
        train(model, stackelberg(model, **options), 40)
        return val_loss(model)

    plain = final_loss(classifier())
    assert final_loss(torch.jit.script(classifier())) == pytest.approx(plain, rel=0.25)
