import functools
import sys
from unittest import mock

import pytest
import torch
import yaml
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from tests.helpers import FIXTURES, ROOT, assert_close, gaussian_problem
from tests.nn.own_layers import Gate, Halved, Heavy
from unfold_irs import (
    APGLayer,
    PreconditionedLayer,
    UnfoldedAPG,
    load_network,
    save_network,
    shipped_network,
)


@pytest.mark.parametrize(
    "options", [{"learn_tau": True, "tau": 3.0}, {"layer": "preconditioned", "floor": 0.2}]
)
def test_round_trip(options, tmp_path):
    network = UnfoldedAPG(3, **options)
    network.trained_on = {"scenario": {"num_tiles": 9}}
    save_network(network, tmp_path / "w")
    loaded = load_network(tmp_path / "w")
    assert_close(loaded.settings(), network.settings(), 0)
    assert loaded.trained_on == network.trained_on
    assert dict(loaded.named_parameters()).keys() == dict(network.named_parameters()).keys()


@pytest.mark.parametrize("name", ["unfolded", "preconditioned"])
def test_format_1_opens(name):
    path = FIXTURES / "format1" / name / "weights.safetensors"
    network = load_network(path)
    assert_close(dict(network.state_dict()), {k: v.float() for k, v in load_file(path).items()}, 0)
    assert network.num_layers == 3 and network.trained_on["scenario"]["num_antennas"] == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": "3"}, "version '3'.*upgrade"),
        ({"format_version": "banana"}, "version 'banana'"),
        ({"format_version": None}, "no format version"),
        ({"num_layers": "2"}, "damaged"),
        ({"layer": "other"}, "damaged"),
    ],
)
def test_other_formats_are_refused(changes, message, tmp_path):
    source = FIXTURES / "format1" / "unfolded" / "weights.safetensors"
    with safe_open(source, "pt") as file:
        metadata = {key: value for key, value in (file.metadata() | changes).items() if value}
    save_file(load_file(source), tmp_path / "w", metadata)
    with pytest.raises(ValueError, match=message):
        load_network(tmp_path / "w")


def test_a_pickle_is_refused(tmp_path):
    torch.save(UnfoldedAPG(1).state_dict(), tmp_path / "w")
    with pytest.raises(ValueError, match="not a readable safetensors file"):
        load_network(tmp_path / "w")


def test_shipped_networks_say_what_they_were_trained_on():
    for method, objective, model in (
        ("unfolded", "sum", "unfolded_long"),
        ("unfolded", "max_min", "unfolded_fair"),
        ("unfolded_deep", "sum", "unfolded_deep"),
        ("preconditioned", "sum", "preconditioned"),
    ):
        mix = yaml.safe_load((ROOT / "conf" / "model" / f"{model}.yaml").read_text())["mix"]
        mix.pop("optional", None)
        trained = shipped_network(method, objective).trained_on["mix"]
        assert {key: trained[key] for key in mix} == mix


def mixed_stack():
    torch.manual_seed(0)
    heavy, tied = Heavy(0.3), Heavy()
    tied.momentum = heavy.momentum
    gate = UnfoldedAPG(1, layer=Gate, width=6, gains=(0.01, 0.2)).layers[0]
    frozen = APGLayer(0.01, 0.0, 3.0)
    return UnfoldedAPG(layer=[heavy, gate, frozen, heavy, tied, Halved(tau=2.0, learn_tau=True)])


def assert_alike(loaded, network):
    assert_close(loaded(gaussian_problem()), network(gaussian_problem()), 0)
    assert [type(x) for x in loaded.layers] == [type(x) for x in network.layers]
    assert dict(loaded.named_parameters()).keys() == dict(network.named_parameters()).keys()


def test_mixed_shared_and_tied_layers_come_back(tmp_path):
    network = mixed_stack()
    save_network(network, tmp_path / "w")
    for path in (tmp_path / "w", FIXTURES / "format2" / "mixed.safetensors"):
        loaded = load_network(path, layer=[Gate, Heavy, Halved])
        assert_alike(loaded, network)
        assert loaded.layers[0] is loaded.layers[3] is not loaded.layers[4]
        assert loaded.layers[1].gains == (0.01, 0.2)


def test_a_factory_and_options_that_are_not_data(tmp_path):
    def make(size):
        return Gate(2 * size, torch.tensor([0.01, 0.1]))

    network = UnfoldedAPG(2, layer=make, size=3)
    save_network(network, tmp_path / "w")
    assert_alike(load_network(tmp_path / "w", layer=make), network)
    network = UnfoldedAPG(2, layer=Gate, width=5, gains=torch.tensor([0.01, 0.1]))
    save_network(network, tmp_path / "w")
    with pytest.raises(ValueError, match=r"option gains of .* is not plain data"):
        load_network(tmp_path / "w", layer=Gate)
    partial = functools.partial(Gate, gains=torch.tensor([0.01, 0.1]))
    assert_alike(load_network(tmp_path / "w", layer=partial), network)


def test_a_file_never_causes_an_import(here, monkeypatch):
    (here / "planted.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(here)
    kind = type("Planted", (Heavy,), {"__module__": "planted"})
    save_network(UnfoldedAPG(1, layer=kind), "w")
    with pytest.raises(ValueError, match=r"need planted\.Planted.*layer=Planted"):
        load_network("w")
    assert "planted" not in sys.modules
    assert type(load_network("w", layer={"planted.Planted": Heavy}).layers[0]) is Heavy


@pytest.mark.parametrize(
    ("saved", "layer", "message"),
    [
        (Gate(), Heavy, "need .*Gate; got .*Heavy"),
        (Gate(), lambda: Heavy(), "expected .*Gate, got .*Heavy"),
        (Gate(7), Gate, "does not fit the saved tensors"),
        (Gate(), "tests.nn.own_layers.Gate", "expected a class or a factory"),
        (Halved(), APGLayer, "need .*Halved"),
        (PreconditionedLayer(), Gate, "the file has no .*Gate"),
    ],
)
def test_the_wrong_layer_is_refused(saved, layer, message, tmp_path):
    save_network(UnfoldedAPG(1, layer=saved), tmp_path / "w")
    with pytest.raises(ValueError, match=f"^layer: .*{message}"):
        load_network(tmp_path / "w", layer=layer)


def test_an_option_that_could_not_be_recorded_is_noticed(tmp_path):
    class Scaled(Heavy):
        def __init__(self, factor=1.0):
            super().__init__()
            self.twice = 2 * factor

    save_network(UnfoldedAPG(1, layer=Scaled(3.0)), tmp_path / "w")
    with pytest.warns(UserWarning, match=r"twice was 6\.0 when saved"):
        load_network(tmp_path / "w", layer=Scaled)


def test_no_network_holds_double_precision_and_format_1_loses_nothing_by_it():
    path = FIXTURES / "format1" / "unfolded" / "weights.safetensors"
    old, stored = load_network(path), load_file(path)
    for network in (old, UnfoldedAPG(1), shipped_network("unfolded")):
        assert {x.dtype for x in network.state_dict().values()} == {torch.float32}
    for name, value in old.layers[2].named_settings().items():
        assert value == pytest.approx(stored[f"layers.2.log_{name}"].exp().item(), rel=1e-14)


class Rotated(torch.nn.Module):
    def __init__(self, pad=1):
        super().__init__()
        self.a = torch.nn.Parameter(torch.ones(pad, dtype=torch.float64))
        self.b = torch.nn.Parameter(torch.arange(64.0).double() * (1 + 2j))


@pytest.mark.parametrize("pad", [1, 2])
def test_a_complex128_parameter_comes_back_wherever_it_lies_in_the_file(pad, tmp_path):
    network = UnfoldedAPG(2, layer=Rotated, pad=pad)
    save_network(network, tmp_path / "w")
    with mock.patch("torch.view_as_complex", wraps=torch.view_as_complex) as viewed:
        assert_close(load_network(tmp_path / "w", Rotated).state_dict(), network.state_dict(), 0)
    assert {call.args[0].data_ptr() % 16 for call in viewed.call_args_list} == {0}
