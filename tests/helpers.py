import csv
import importlib
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import strategies as st

from unfold_irs import Problem

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
TINY_TRAINING = (
    *("training.epochs=2", "training.steps_per_epoch=3", "training.batch_size=4"),
    *("training.validation_batches=2", "model.num_layers=3", "trainer.log_every_n_steps=1"),
)
TINY_EVALUATION = ("draws=4", "scenario.num_tiles=9", "figures=[]", "threads=1")
needs_new_torch = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="fullgraph=True and saving an export are supported from 2.13"
)
#: Arguments of Problem for each built-in goal, for three groups.
GOALS = {
    "sum": {},
    "max_min": {"objective": "max_min"},
    "floor": {"min_rate": [0.5, 1.0, 0.7]},
    "max_min_floor": {"objective": "max_min", "min_rate": [0.0, 1.0, 0.7]},
    "min_power": {"objective": "min_power", "min_rate": [0.5, 1.0, 0.7]},
}


def gaussian_problem(
    batch=3, antennas=3, tiles=10, groups=(1, 0, 1, 2, 1), seed=0, dtype=torch.complex128, **changes
):
    """Unequal groups in a shuffled order, with weights and a power for each instance."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(batch, *shape, dtype=torch.complex128, generator=generator).to(dtype)

    arguments = {
        "direct": draw(len(groups), antennas),
        "tx_irs": draw(tiles, antennas),
        "irs_user": 0.3 * draw(len(groups), tiles),
        "groups": groups,
        "power": torch.linspace(1, 3, batch),
        "weights": torch.linspace(1, 0.7, max(groups) + 1),
    }
    return Problem(**arguments | changes)


@st.composite
def hard_problems(draw):
    """Sizes of one, dead links, identical users and extreme powers, in both precisions."""
    sizes = draw(st.lists(st.integers(1, 3), min_size=1, max_size=3))
    problem = gaussian_problem(
        batch=2,
        antennas=draw(st.sampled_from([1, 2, 5])),
        tiles=draw(st.sampled_from([1, 2, 11])),
        groups=draw(st.permutations([g for g, size in enumerate(sizes) for _ in range(size)])),
        seed=draw(st.integers(0, 99)),
        dtype=draw(st.sampled_from([torch.complex64, torch.complex128])),
        power=10 ** (draw(st.sampled_from([-30, 0, 30, 60])) / 10 - 3),
    )
    gain = draw(st.sampled_from([1.0, 30.0]))
    links = {"direct": gain * problem.direct, "irs_user": gain * problem.irs_user}
    flaw = draw(st.sampled_from(["none", "direct", "irs_user", "all", "one user", "identical"]))
    for name, link in links.items():
        if flaw in (name, "all"):
            link.zero_()
        elif flaw == "one user":
            link[:, 0] = 0
        elif flaw == "identical":
            link[:] = link[:, :1].clone()
    return problem.replace(**links)


def plain_user_rates(problem, point):
    """The rates from their definition, with loops."""
    rates = np.zeros((len(problem), problem.num_users))
    for b, k in np.ndindex(rates.shape):
        surface = np.diag(point.reflection[b].numpy())
        row = (
            problem.direct[b, k].numpy()
            + problem.irs_user[b, k].numpy() @ surface @ problem.tx_irs[b].numpy()
        )
        powers = list(abs(row @ point.beamformers[b].numpy()) ** 2)
        signal = powers.pop(problem.groups[k])
        rates[b, k] = np.log2(1 + signal / (1 + sum(powers)))
    return rates


def assert_feasible(problem, point):
    beams, reflection = (x.detach() for x in point)
    assert (beams.abs().square().sum((1, 2)) <= problem.power * (1 + 1e-5)).all()
    assert ((reflection.abs() - 1).abs() < 1e-5).all()


def assert_close(actual, expected, tolerance=1e-9):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def call(name, *arguments):
    """Run the command ``name`` in this process."""
    with mock.patch.object(sys, "argv", [f"{name}.py", *map(str, arguments)]):
        importlib.import_module(f"unfold_irs.cli.{name}").main()


def spawn(name, *arguments, **options):
    """Start the command ``name`` as a user would."""
    command = [sys.executable, ROOT / f"{name}.py", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(command, env=environment, **pipes, **options)


def run(name, *arguments):
    """The output of a command that has to succeed."""
    with spawn(name, *arguments) as process:
        output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


def read_csv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
