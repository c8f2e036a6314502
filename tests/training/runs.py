import contextlib
import functools
from pathlib import Path
from unittest import mock

import hydra
import torch
from omegaconf import OmegaConf
from safetensors.torch import load_file

from tests.helpers import TINY_TRAINING
from unfold_irs.cli.keys import CONFIG_DIR
from unfold_irs.cli.recipes import implied_overrides
from unfold_irs.results.runs import read_record
from unfold_irs.training.module import UnfoldingModule
from unfold_irs.training.run import train

SMALL = (*TINY_TRAINING, "scenario.num_tiles=9")


@functools.cache
def _composed(*overrides):
    """A config, and the members of the groups that it has."""
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = hydra.compose("train", list(overrides), return_hydra_config=True)
    plain = OmegaConf.to_container(config)
    del plain["output_dir"], plain["config"]
    return plain, plain.pop("hydra")["runtime"]["choices"]


def trained(folder, *settings):
    """Train as the command would, but reuse what Hydra composes: most of a tiny run's time."""
    model = [x for x in settings if x.startswith("model=")]
    typed = OmegaConf.from_dotlist([x for x in settings if x not in model])

    def compose(implied):
        return OmegaConf.merge(_composed(*implied, *model)[0], typed)

    given, choices = {x.partition("=")[0] for x in settings}, _composed(*model)[1]
    config = compose(implied_overrides(compose([]), given, choices, Path(folder), compose))
    return train(OmegaConf.to_container(config), Path(folder), given=given)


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
