import gc

import pytest
import torch

torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # Each full collection would otherwise walk through all that was imported.


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
