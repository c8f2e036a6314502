import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from tests.helpers import FIXTURES, assert_close
from unfold_irs import UnfoldedAPG, load_network, save_network, shipped_network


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
    assert_close(dict(network.state_dict()), load_file(path), 0)
    assert network.num_layers == 3 and network.trained_on["scenario"]["num_antennas"] == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": "2"}, "version '2'.*upgrade"),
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
    assert shipped_network("unfolded").trained_on["scenario"]["num_tiles"] == 100
    assert shipped_network("preconditioned").trained_on["mix"]["num_tiles"] == [16, 1024]
