import contextlib
import functools
from pathlib import Path
from unittest import mock

import torch
from omegaconf import OmegaConf
from safetensors.torch import load_file

from tests.cli.parsing import settings_of
from tests.helpers import TINY_TRAINING
from unfold_irs.results.runs import read_record
from unfold_irs.training.module import UnfoldingModule
from unfold_irs.training.run import train

SMALL = (*TINY_TRAINING, "scenario.num_tiles=9")


@functools.cache
def _defaults(*model):
    return settings_of("train", *model)


def trained(folder, *settings):
    """Train as the command would, without Hydra, which takes most of a tiny run's time."""
    model = [x for x in settings if x.startswith("model=")]
    typed = OmegaConf.from_dotlist([x for x in settings if x not in model])
    config = OmegaConf.to_container(OmegaConf.merge(_defaults(*model), typed))
    return train(config, Path(folder), given={x.partition("=")[0] for x in settings})


def learned(folder):
    """All numbers in a run's weights."""
    tensors = load_file(f"{folder}/weights.safetensors")
    return torch.cat([tensors[name].flatten() for name in sorted(tensors)])


def recorded(folder):
    return read_record(Path(folder) / "train_config.yaml")["config"]


@contextlib.contextmanager
def drawn_batches(wanted="train"):
    """Collects the problems that training is scored on; for validation, with those it sees."""
    batches, draw = [], UnfoldingModule._problems

    def watched(module, split, step):
        problems = draw(module, split, step)
        if split == wanted:
            batches.append(problems[1] if split == "train" else problems)
        return problems

    with mock.patch.object(UnfoldingModule, "_problems", watched):
        yield batches
