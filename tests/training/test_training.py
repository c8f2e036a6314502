import shlex
from unittest import mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import TINY_TRAINING, assert_close, call, read_csv, run
from tests.nn.own_layers import Gate, Heavy
from tests.training.runs import SMALL, drawn_batches, learned, recorded, trained
from unfold_irs import Scenario, UnfoldedAPG, load_network, save_problem, sum_rate
from unfold_irs.training import module, progress
from unfold_irs.training.data import Stored

OWN = "model.layer=tests.nn.own_layers"


def tags(folder):
    return set(EventAccumulator(f"{folder}/tensorboard").Reload().Tags()["scalars"])


def test_a_run_logs_checkpoints_and_prints_a_command_that_works(here, capsys):
    (here / "mine.yaml").write_text("scenario:\n  group_sizes: [1, 2]\n")
    with mock.patch.object(progress, "_WATCH_S", 0):
        call("train", *SMALL, "config=mine.yaml", "output_dir=my run (a=1)")
    folder, output = here / "my run (a=1)", capsys.readouterr().out
    assert {path.name for path in (folder / "checkpoints").iterdir()} == {"best.ckpt", "last.ckpt"}
    assert {"train/rate", "validation/rate", "rate_by_layer/03", "factor_irs/layer_02"} <= tags(
        folder
    )
    assert output.index("Estimate: about") < output.index("Epoch 1/2")

    printed = shlex.split(output.strip().splitlines()[-1])
    assert printed[:2] == ["python", "evaluate.py"]
    call("evaluate", *printed[2:], "draws=3", "methods=[unfolded]", "figures=[]", "output_dir=e")
    assert [row["method"] for row in read_csv("e/summary.csv")] == ["unfolded", "unfolded_local"]


def test_an_own_layer_trains_with_its_options(here, capsys):
    options = (*SMALL, f"{OWN}.Gate", "model.width=6", "objective=max_min")
    call("train", *options, "output_dir=a")
    printed = set(capsys.readouterr().out.split())
    assert {f"layer={Gate.__module__}.Gate", "objective=max_min"} <= printed
    assert "net.2.bias/layer_01" in tags("a")
    last = load_network("a/weights.safetensors", layer=Gate).layers[2].net[0].weight
    torch.manual_seed(0)
    first = UnfoldedAPG(3, layer=Gate, width=6).layers[2].net[0].weight
    assert 0 < (last - first).abs().max() < 0.3
    trained("b", *options, "model.checkpoint=true")
    assert_close(learned("a"), learned("b"), 1e-6)


def test_one_seed_gives_one_result(here):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        trained(folder, *SMALL, f"seed={seed}")
    assert torch.equal(learned("a"), learned("b")) and not torch.equal(learned("a"), learned("c"))


@pytest.mark.parametrize(
    "options",
    [
        {"layer": "apg", "step_beam": 1e-3, "step_irs": 0.1, "tau": 1.0},
        {"layer": "scaled", "factor_beam": 0.1, "factor_irs": 0.1},
    ],
)
def test_training_raises_the_rate(options, here):
    model = [f"model.{key}={value}" for key, value in options.items()]
    recipe = ("training.epochs=1", "training.steps_per_epoch=20", "training.learning_rate=0.3")
    trained("a", *SMALL, *model, *recipe)
    problem = Scenario(num_tiles=9).sample(50)
    networks = UnfoldedAPG(3, **options), load_network("a/weights.safetensors")
    before, after = (sum_rate(problem, network(problem)).mean() for network in networks)
    assert after > before + 0.2


@pytest.fixture(scope="module")
def plain_runs(tmp_path_factory):
    """What is learned without the option under test, by trials and by backpropagation."""
    folder = tmp_path_factory.mktemp("plain")
    for spread in ("0.25", "null"):
        trained(folder / spread, *SMALL, f"training.spread={spread}")
    return {spread: learned(folder / spread) for spread in ("0.25", "null")}


@pytest.mark.parametrize(
    ("spread", "options"),
    [
        ("0.25", "estimation_error=0.1"),
        ("0.25", "objective=max_min"),
        ("0.25", "objective=min_power min_rate=1"),
        ("0.25", "training.all_layers_weight=2"),
        ("0.25", "training.instance_clip=0.1"),
        ("0.25", "training.spread=0.5"),
        ("null", "estimation_error=0.1"),
        ("null", "min_rate=[1,5]"),
        ("null", "training.all_layers_weight=2"),
        ("null", "training.instance_clip=0.1"),
        ("null", "model.backward_layers=2"),
    ],
)
def test_other_configs_learn_something_else(spread, options, plain_runs, here):
    trained("a", *SMALL, f"training.spread={spread}", *options.split())
    assert learned("a").isfinite().all()
    assert (learned("a") - plain_runs[spread]).abs().max() > 1e-3


@pytest.mark.parametrize(
    ("precision", "dtype"), [("32", torch.complex64), ("64", torch.complex128)]
)
def test_the_precision_decides_what_is_moved_to_the_device(precision, dtype, here):
    save_problem("mine.npz", Scenario(num_tiles=4).sample(20, dtype=torch.complex128))
    with mock.patch.object(module, "evolution_loss", wraps=module.evolution_loss) as result:
        trained("a", *TINY_TRAINING, "data.path=mine.npz", f"trainer.precision={precision}-true")
    network, *problems = result.call_args.args[:3]
    assert {x.dtype for x in problems} == {dtype}
    assert {x.dtype for x in network.state_dict().values()} == {dtype.to_real()}


def test_the_mix_draws_sizes_and_goals(here):
    options = ("model=unfolded_fair", "mix.num_tiles=[4,9]", "training.epochs=1")
    with drawn_batches() as batches:
        trained("a", *TINY_TRAINING, *options)
    goals = [(x.objective, x.min_rate is not None) for x in batches]
    assert goals == [("max_min", False), ("sum", True), ("min_power", True)]
    assert len({(x.num_antennas, x.num_tiles, x.group_sizes) for x in batches}) == 3
    assert "validation/score" in tags("a")


@pytest.mark.parametrize(
    ("options", "layer", "batch_size", "has_mix"),
    [
        ("training.batch_size=12", "scaled", 12, True),
        ("training.batch_size=12 scenario.num_tiles=100", "scaled", 12, False),
        ("training.spread=null scenario.rician_direct=3 mix.num_tiles=[4,9]", "scaled", 12, True),
        ("model.step_irs=3", "apg", 64, False),
        ("model.layer=apg training.batch_size=12 mix.num_tiles=[4,9]", "apg", 12, True),
    ],
)
def test_defaults_follow_what_is_set(options, layer, batch_size, has_mix, here):
    with mock.patch("lightning.Trainer.fit"):
        trained("a", *options.split())
    config, network = recorded("a"), load_network("a/weights.safetensors")
    assert (network.layer_type, config["training"]["batch_size"]) == (layer, batch_size)
    assert ("mix" in network.trained_on) == has_mix
    if layer == "apg":
        step_irs = 3 if "step_irs" in options else 6
        assert network.settings()[0].tolist() == pytest.approx([0.01, step_irs, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("model.num_layers=10000000", "model.num_layers: expected at most"),
        ("training.steps_per_epoch=1000000000", "training.steps_per_epoch: expected at most"),
        ("training.batch_size=900000", "training.batch_size: expected at most"),
        ("scenario.num_antennas=9000 outage=0.1 training.batch_size=12", "batch_size: expected at"),
        ("training.batch_size=9000 states=1000", "training.batch_size: expected at most"),
        ("model.num_layers=2000 model.layer=apg training.batch_size=99999", "model.num_layers"),
        ("mix.num_tiles=[4,10000000]", "mix.num_tiles: expected at most"),
        ("model.network=scaled", "model.network: expected a class of yours"),
        (f"{OWN}.Gate model.network=mine.Model", "model.layer: has no effect"),
        (
            "model.network=tests.nn.own_layers.Gate model.checkpoint=true",
            "model.checkpoint: not an",
        ),
        ("states=F", "states: F is the subcarrier axis of a file"),
        ("model.layer=Gate", "model.layer: expected"),
        ("model.layer=absent.Gate", "model.layer: cannot import"),
        (f"{OWN}.Gate model.widht=3", "model.widht: not an option"),
        (f"{OWN}.Gate training.spread=0.1", "training.spread: expected null"),
        ("model.learn_steps=false model.learn_tau=false", "no parameter to train"),
        ("objective=min_power", "min_rate: expected"),
        ("min_rate=[1,2]", "min_rate: expected one number"),
        ("model=unfolded_fair objective=sum", "objective: has no effect"),
        ("mix.goals=[fair]", "mix.goals: expected one of"),
        ("mix.num_tiles=[4,9] data.path=mine.npz", "mix.num_tiles: has no effect"),
    ],
)
def test_bad_settings_are_refused_by_name_before_any_work(options, message, here):
    save_problem("mine.npz", Scenario(num_tiles=4).sample(20))
    with pytest.raises(ValueError, match=message):
        trained("a", *options.split())
    assert not (here / "a").exists()


def test_a_layer_that_breaks_the_constraints_is_stopped(here):
    with pytest.raises(ValueError, match="infeasible beamformers"):
        trained("a", *SMALL, f"{OWN}.Greedy")


def test_training_on_a_file_is_evaluated_on_its_held_out_part(here):
    problem = Scenario(num_tiles=9).sample(20)
    save_problem("mine.mat", problem)
    trained("outputs/train/a", *TINY_TRAINING, "data.path=mine.mat")
    call("evaluate", "data.path=mine.mat", "methods=[no_irs]", "figures=[]", "output_dir=e")
    rows = [row for row in read_csv("e/instances.csv") if row["method"] == "unfolded_local"]
    assert [row["instance"] for row in rows] == ["17", "18", "19"]
    source = Stored(problem, 0.15)
    drawn = [
        source.batch(split, n, 8, 0).direct[:, 0, 0]
        for split in ("train", "validation")
        for n in range(20)
    ]
    assert set(torch.cat(drawn).tolist()) == set(problem.direct[:17, 0, 0].tolist())


def test_accumulated_batches_all_differ(here):
    with drawn_batches() as batches:
        trained("a", *SMALL, "trainer.accumulate_grad_batches=2")
    assert len({x.direct[0, 0, 0].item() for x in batches}) == len(batches) == 6


def test_two_process_ddp_trains_on_other_batches_and_writes_one_folder(here):
    options = (*SMALL, f"{OWN}.Heavy")  # whose first layer leaves its parameter unused
    options += ("trainer.callbacks=tests.training.own_code.NoteBatches",)
    options += ("trainer.check_val_every_n_epoch=5",)
    output = run("train", *options, "trainer.devices=2", "trainer.strategy=ddp")
    (folder,) = (here / "outputs" / "train").iterdir()
    assert output.count("To evaluate it") == 1 and [x.name for x in here.iterdir()] == ["outputs"]
    assert load_network(folder / "weights.safetensors", layer=Heavy).num_layers == 3
    first, second = ((here / f"outputs/rank{rank}").read_text().split() for rank in (0, 1))
    assert len(first) == len(second) == 6 and len({*first, *second}) == 12
