import copy
import functools
import sys

import pytest
import torch
from torch import nn

import torchbdris as tb
from tests import oracles
from tests.runs import Mine


class Holder(nn.Module):
    def __init__(self, block, head, sizes=(1, 2)):
        super().__init__()
        self.block, self.head, self.sizes = block, head, sizes


class Secretive(nn.Module):
    def __init__(self, gain=1.0):
        super().__init__()
        self.scale = functools.partial(torch.mul, gain)


def test_a_model_comes_back_with_its_arguments(tmp_path):
    model, ch = copy.deepcopy(Mine(7, gain=2.5)), oracles.channel(0)
    tb.save_model(model, tmp_path / "a.pt")
    assert torch.equal(tb.load_model(tmp_path / "a.pt", classes=[Mine])(ch, 1, 1).rate, model(ch, 1, 1).rate)
    with pytest.raises(ValueError, match="needs .*Mine"):
        tb.load_model(tmp_path / "a.pt")
    with pytest.raises(FileExistsError):
        tb.save_model(model, tmp_path / "a.pt")


def test_modules_as_arguments(tmp_path):
    tb.save_model(Holder(tb.nn.Configurator(2, width=4), nn.Linear(2, 3, bias=False), (4,)), tmp_path / "a.pt")
    with pytest.raises(ValueError, match="Linear"):
        tb.load_model(tmp_path / "a.pt", classes=[Holder])
    loaded = tb.load_model(tmp_path / "a.pt", classes=[Holder, nn.Linear])
    assert (loaded.block.width, loaded.head.bias, loaded.sizes) == (4, None, (4,))


def test_arguments_that_cannot_be_told_are_asked_for(tmp_path):
    for model in (Secretive(2.0), Mine(activation=nn.ReLU())):
        with pytest.raises(ValueError, match="pass arguments="):
            tb.save_model(model, tmp_path / "a.pt")
    tb.save_model(Secretive(2.0), tmp_path / "a.pt", arguments={"gain": 2.0})
    assert tb.load_model(tmp_path / "a.pt", classes=[Secretive]).scale(1) == 2


@pytest.mark.parametrize("nested", [False, True])
def test_a_file_imports_and_calls_nothing(tmp_path, nested):
    record = {"_target_": "this.s"}
    record = {"_target_": "x.Mine", "hidden": [record]} if nested else record
    torch.save({"format_version": 2, "model": record, "weights": {}}, tmp_path / "a.pt")
    with pytest.raises(ValueError, match="needs this.s"):
        tb.load_model(tmp_path / "a.pt", classes=[Mine])
    assert "this" not in sys.modules


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["", "best.ckpt", "last.ckpt"])
def test_earlier_formats_open(name, version):
    path = oracles.ROOT / f"tests/training/data/run_v{version}" / name
    model, stored = tb.load_model(path), torch.load(path if name else path / "model.pt", weights_only=True)
    assert (stored["format_version"], type(model), model.width) == (version, tb.nn.Configurator, 4)
    assert all(torch.equal(value, stored["weights"][key]) for key, value in model.state_dict().items())


def test_a_users_model_of_format_2_gives_the_rates_that_it_gave():
    model = tb.load_model(oracles.ROOT / "tests/training/data/own_v2.pt", classes=[Mine])
    expected = [4.792036689388616, 5.287549743386875, 5.206376816178672]
    assert model(oracles.channel(0), 1, 1).rate.tolist() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("layer", [tb.nn.GeodesicStep(2.0), tb.nn.SymmetricUnitary(4, 2, batch_shape=[3])])
def test_our_layers_need_no_classes(tmp_path, layer):
    tb.save_model(layer, tmp_path / "a.pt")
    torch.testing.assert_close(tb.load_model(tmp_path / "a.pt").state_dict(), layer.state_dict())
