"""The code under an accelerator's rules, on a simulated one that has no float64."""

import pytest
import torch

from ..processes import in_a_process

pytestmark = pytest.mark.skipif(torch.__version__ < "2.10", reason="it has no back ends in Python")


def run_scenarios():
    from . import scenarios

    return scenarios.run_all()


def test_every_run_gives_the_cpus_result_and_seldom_makes_the_host_wait():
    """One test, since all scenarios share one process."""
    found = in_a_process(run_scenarios)
    waits = found.pop("waits")
    assert len(found) == 12
    for name, (on_cpu, on_device) in found.items():
        assert on_device == pytest.approx(on_cpu, abs=0.02), name
    *ordinary, last = waits["move"][2:]
    assert not any(ordinary)
    assert 0 < last <= 200
    assert 0 < sum(waits["target"][40:-1]) <= 0.5 * len(waits["target"][40:-1])
