import json
from pathlib import Path

import pytest
import safetensors.torch
import torch

from mocoexp.errors import InputError
from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.models.weights_file import encode_weights, read_weights

# Not trained: two networks of width 1, whose parameters are counted up from -0.1 to 0.2.
VERSION_1 = Path(__file__).with_name("weights_v1.safetensors")


def test_networks_come_back_as_they_were(tmp_path):
    networks = {"network": UnrolledNetwork(3, 4, width=2), "other": UnrolledNetwork(2, layers=2)}
    for network in networks.values():
        network.randomise(torch.Generator())
    (tmp_path / "w").write_bytes(encode_weights(networks))
    found = read_weights(tmp_path / "w")
    assert found.keys() == networks.keys()
    for role, network in networks.items():
        assert found[role].settings() == network.settings()
        torch.testing.assert_close(found[role].state_dict(), network.state_dict(), rtol=0, atol=0)


def test_version_1_still_reads_and_means_the_same():
    networks = read_weights(VERSION_1)
    assert networks.keys() == {"network", "aligned_network"}
    images = torch.polar(torch.arange(40.0) / 40, torch.arange(40.0)).reshape(2, 5, 4)
    gains = torch.linspace(0.1, 1, 20).reshape(5, 4)
    image = networks["network"](lambda x: gains * x, images[:1], images[1:])
    assert complex(image[0, 2, 1].detach()) == pytest.approx(-0.1830 + 0.0895j, abs=1e-4)


def rewritten(change):
    with safetensors.safe_open(VERSION_1, "pt") as file:
        header = json.loads(file.metadata()["mocoexp"])
    tensors = safetensors.torch.load_file(VERSION_1)
    change(header, tensors)
    return safetensors.torch.save(tensors, {"mocoexp": json.dumps(header)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(format_version=2), "format 2.*Upgrade"),
        (lambda header, _: header.pop("networks"), "no usable"),
        (lambda header, _: header["networks"]["network"].update(width=3), "size mismatch"),
        (lambda header, _: header["networks"]["network"].update(colour=1), "colour"),
        (lambda _, tensors: tensors.pop("network.log_strength"), "log_strength"),
        (lambda _, tensors: tensors["network.log_strength"].fill_(torch.nan), "not finite"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(change, message, tmp_path):
    (tmp_path / "w").write_bytes(rewritten(change))
    with pytest.raises(InputError, match=message):
        read_weights(tmp_path / "w")


def test_other_files_are_refused(tmp_path):
    torch.save({"a": torch.ones(2)}, tmp_path / "pickled")
    safetensors.torch.save_file({"a": torch.ones(2)}, tmp_path / "foreign")
    (tmp_path / "cut").write_bytes(VERSION_1.read_bytes()[:-5])
    for name in ("pickled", "foreign", "cut", "absent", "."):
        with pytest.raises(InputError, match="Give the weights"):
            read_weights(tmp_path / name)
