import io
import zipfile
from itertools import cycle, product

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchbdris as tb
from tests import oracles
from tests.files import KINDS, Payload, assert_reads, last, save

LAYOUTS = list(product(["paper", "forward"], ["first", "last"], [None, 0, 1, 2]))


@pytest.mark.parametrize(("kind", "layout"), [*zip(cycle(KINDS), LAYOUTS)], ids=str)
def test_layouts(tmp_path, capsys, kind, layout):
    convention, axis, fixed = layout
    links = [link[0] if index == fixed else link for index, link in enumerate(oracles.links(0, (5,)))]
    stored = [links[0], links[1], links[2] if convention == "paper" else oracles.herm(links[2])]
    H, F, G = (last(link) if axis == "last" and link.ndim == 3 else link for link in stored)
    assert_reads(save(tmp_path, kind, hd=H, f=F, G=G), links)
    printed = capsys.readouterr().out
    assert "5 realisations, Nr=3, Nt=2, M=8" in printed and f"({convention})" in printed
    matrix = "receive antennas x elements"
    axes = matrix if fixed == 1 else f"realisations x {matrix}" if axis == "first" else f"{matrix} x realisations"
    assert f"to_receiver = f {F.shape}: {axes}\n" in printed


@pytest.mark.parametrize("kind", ["pt", "mat", "v73.mat"])
def test_cells_in_nested_structs(tmp_path, kind):
    H, F, G = oracles.links(1, (4,))
    path = save(tmp_path, kind, sim={"links": {"d": list(H), "r": list(F)}, "t": oracles.herm(G[0])})
    assert_reads(path, (H, F, G[0]), direct="sim.links.d", to_receiver="sim.links.r", from_transmitter="sim.t")
    with pytest.raises(ValueError, match=r"(?s)no variable F.*sim.links.r \(4, 3, 8\)"):
        tb.load_channel(path)


def test_struct_arrays_and_uneven_cells(tmp_path):
    H, F, G = oracles.links(2, (4,))
    structs = np.array(list(zip(H, F, G, strict=True)), dtype=[(name, object) for name in "HFG"])
    assert_reads(save(tmp_path, "mat", runs=structs), (H, F, G))
    with pytest.raises(ValueError, match="cell 1 is"):
        tb.load_channel(save(tmp_path, "mat", H=[H[0], H[1].T], F=F[0], G=G[0]))


@pytest.mark.parametrize("name", ["octave_v7.mat", "octave.h5"])
def test_files_that_octave_wrote(name):
    H = np.arange(1, 25).reshape(4, 3, 2).swapaxes(1, 2) * (1 + 2j)
    F, G = np.arange(1, 11).reshape(5, 2).T - 1j, np.arange(1, 16).reshape(3, 5).T * 1j
    assert_reads(oracles.ROOT / "tests/io/data" / name, (H, F, oracles.herm(G)))


def test_real_single_and_blocked(tmp_path):
    H, F, G = (link.real.astype(np.float32) for link in oracles.links(3, (5,)))
    assert tb.load_channel(save(tmp_path, "mat", H=H, F=F, G=G)).dtype == torch.complex64
    for path in (save(tmp_path, "npz", F=F, G=G), save(tmp_path, "mat", H=np.zeros((0, 0)), F=F, G=G)):
        with pytest.raises(ValueError, match="input.blocked=true"):
            tb.load_channel(path)
        assert_reads(path, (None, F, G), blocked=True)


def test_dropped_singleton_axes(tmp_path):
    H, F, G = oracles.links(4, (5,), 3, 1, 8)
    assert_reads(save(tmp_path, "mat", H=H[..., 0], F=F, G=G), (H, F, G))
    assert_reads(save(tmp_path, "mat", H=H[..., 0].T, F=last(F), G=last(oracles.herm(G))), (H, F, G))
    path = save(tmp_path, "mat", H=H[..., 0], F=F, G=G[:, 0].conj())
    assert_reads(path, (H, F, G), convention="forward")
    H, F, G = oracles.links(5, (5,), 3, 2, 1)
    assert_reads(save(tmp_path, "mat", H=H, F=F[..., 0], G=G[..., 0]), (H, F, G))
    H, F, G = oracles.links(6, (5,), 1, 1, 8)
    path = save(tmp_path, "npz", H=H.ravel(), F=F[:, 0], G=G[:, 0])
    assert_reads(path, (H, F, G), realisation_axis="first", convention="paper")


def test_ambiguity_stops_and_names_the_option(tmp_path):
    H, F, G = oracles.links(7, (5,), 3, 4, 4)
    path = save(tmp_path, "npz", H=H, F=F, G=G)
    with pytest.raises(ValueError, match="input.convention=paper.*input.convention=forward"):
        tb.load_channel(path)
    assert_reads(path, (H, F, oracles.herm(G)), convention="forward")
    H, F, G = oracles.links(8, (4,), 4, 4, 4)
    path = save(tmp_path, "mat", H=last(H), F=last(F), G=last(G))
    with pytest.raises(ValueError, match="input.realisation_axis=first or"):
        tb.load_channel(path, convention="paper")
    assert_reads(path, (H, F, G), convention="paper", realisation_axis="last")
    with pytest.raises(ValueError, match="several candidates for the direct link: H, Hd"):
        tb.load_channel(save(tmp_path, "npz", H=H, Hd=H, F=F, G=G))


def test_mistakes_are_not_explained_away(tmp_path):
    H, F, G = oracles.links(9, ())
    for variables, options in [({"H": H.T}, {}), ({"G": G[:, 1:]}, {}), ({}, {"convention": "forward"})]:
        with pytest.raises(ValueError, match="mismatched shapes"):
            tb.load_channel(save(tmp_path, "mat", **{"H": H, "F": F, "G": G} | variables), **options)
    H, F, G = oracles.links(9, (5,))
    F[3, 0, 0] = np.nan
    with pytest.raises(ValueError, match="to_receiver=F holds NaN in realisation 3"):
        tb.load_channel(save(tmp_path, "mat", H=last(H), F=last(F), G=last(G)))


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_files(tmp_path, kind):
    path = save(tmp_path, kind, **dict(zip("HFG", oracles.links(0, (40,)), strict=True)))
    whole = path.read_bytes()
    for content, message in [
        (b"", "is empty"),
        (whole[: len(whole) // 2], "truncated"),
        (whole[:-9], "truncated"),
        (b"H,F,G\n" * 50, "or not a"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            tb.load_channel(path)


def test_nothing_is_unpickled(tmp_path):
    torch.save({"H": Payload()}, tmp_path / "a.pt")
    np.savez(tmp_path / "a.npz", **dict.fromkeys("HFG", np.array([Payload()])))
    for name in ("a.pt", "a.npz"):
        with pytest.raises(ValueError, match="not unpickled"):
            tb.load_channel(tmp_path / name)


def test_small_files_that_declare_huge_arrays(tmp_path):
    shape, header = (10**7, 4, 100), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, h5py.File(tmp_path / "a.h5", "w") as file:
        for name in "HFG":
            archive.writestr(f"{name}.npy", header.getvalue())
            file.create_dataset(name, shape, complex, chunks=True)
    torch.save(dict.fromkeys("HFG", torch.zeros(1).expand(shape)), tmp_path / "a.pt")
    for name in ("a.npz", "a.h5", "a.pt"):
        with pytest.raises(ValueError, match="memory limit of 4 GB"):
            tb.load_channel(tmp_path / name)
    tb.set_memory_limit("1MB")
    with pytest.raises(ValueError, match="memory limit"):
        tb.load_channel(save(tmp_path, "mat", nested={"zeros": np.zeros((1000, 1000))}))


def test_version_4_of_matlab(tmp_path):
    links = oracles.links(0, ())
    scipy.io.savemat(tmp_path / "old.mat", dict(zip("HFG", links, strict=True)), format="4")
    assert_reads(tmp_path / "old.mat", links)
