"""Single cells, short pairs, subcarriers and uplink users."""

import numpy as np
import pytest
import scipy.io

import torchbdris as tb
from tests import oracles
from tests.commands import table
from tests.files import assert_reads, save

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FORWARD, BUDGET = "H + F Theta G", "power=1W noise=1W"
LINK = "input.convention=forward"


def forward(batch, nr=2, nt=3, m=8):
    """The links for `H + F Θ G`."""
    H, F, G = oracles.links(0, batch, nr, nt, m)
    return {"H": H, "F": F, "G": oracles.herm(G)}


def assert_forward(channel, H, F, G):
    for read, link in zip((channel.H, channel.F, channel.G), (H, F, oracles.herm(G)), strict=True):
        np.testing.assert_array_equal(oracles.array(read), np.broadcast_to(link, read.shape))


@pytest.mark.parametrize("kind", ["mat", "v73.mat", "pt"])
def test_the_entries_of_a_cell(tmp_path, kind):
    H, F, G = oracles.links(0, ())
    path = save(tmp_path, kind, A=[H, G, F], s={"runs": [{"F": 2 * F}, {"F": F}], "deep": [[F, H], G]})
    assert_reads(path, (H, F, G), link="A{1} + A{3} Theta A{2}'")
    assert_reads(path, (H, F, G), link="s.deep{1}{2} + s.runs{2}.F Theta A{ 2 }^H")
    assert_reads(path, (H, F, G), direct="A{1}", to_receiver="A{3}", from_transmitter="A{2}")


def test_subscripts_count_as_in_matlab(tmp_path):
    (H, F, G), cells = oracles.links(0, ()), np.empty((2, 2), object)
    cells[0, 0], cells[1, 0], cells[0, 1], cells[1, 1] = H, F, G, 2 * F
    scipy.io.savemat(tmp_path / "A.mat", {"A": cells})
    for path in (tmp_path / "A.mat", tmp_path):
        for link in ("A{1,1} + A{2,1} Theta A{1,2}'", "A{1} + A{2} Theta A{3}'"):
            assert_reads(path, (H, F, G), link=link)


@pytest.mark.parametrize(
    ("entry", "message"),
    [("A{0}", "count from 1"), ("A{4}", "no entry"), ("A{2,1}", "no entry"), ("G{1}", "no cell"), ("A", "differ")],
)
def test_an_entry_that_is_not_there(tmp_path, entry, message):
    H, F, G = oracles.links(0, ())
    with pytest.raises(ValueError, match=message):
        tb.load_channel(save(tmp_path, "mat", A=[H, G, F], G=G), link=f"{entry} Theta G'")


@pytest.mark.parametrize("kind", ["npz", "mat", "h5"])
def test_short_pairs_join(tmp_path, kind):
    links = dict(zip("HFG", oracles.links(0, ()), strict=True))
    parts = {f"{name}_{end}": part(x) for name, x in links.items() for end, part in (("r", np.real), ("i", np.imag))}
    assert_reads(save(tmp_path, kind, **parts), links.values())


@pytest.mark.parametrize("change", [lambda x: 1j * x, lambda x: x[:1]], ids=["complex", "another shape"])
def test_links_named_like_parts_stay_links(tmp_path, change):
    real = oracles.links(0, ())[1].real
    path = save(tmp_path, "npz", H_r=real, H_i=change(real))
    channel = tb.load_channel(path, link="H_r Theta H_i'")
    np.testing.assert_array_equal(channel.F, real)
    with pytest.raises(ValueError, match="no variable H"):
        tb.load_channel(path, link="H Theta H_i'")


@pytest.mark.parametrize("subcarriers", [1, 4])
@pytest.mark.parametrize(
    ("kind", "order", "options"),
    [
        ("npz", (0, 2, 3, 1), {"subcarrier_axis": 3}),
        ("npz", (0, 2, 3, 1), {"subcarrier_axis": -1, "matrix_axes": [1, 2]}),
        ("pt", (1, 0, 2, 3), {"subcarrier_axis": 0}),
        ("mat", (2, 3, 1, 0), {"subcarrier_axis": 2}),
        ("mat", (2, 3, 0, 1), {"subcarrier_axis": 3}),
        ("h5", (2, 0, 1, 3), {"subcarrier_axis": 2, "matrix_axes": [0, 3]}),
    ],
)
def test_the_subcarriers_become_the_last_batch_axis(tmp_path, subcarriers, kind, order, options):
    links = forward((5, subcarriers))
    stored = {name: x.transpose(order) for name, x in links.items()}
    if kind == "mat":  # MATLAB drops a trailing axis of length 1.
        stored = {name: x[..., 0] if x.shape[-1] == 1 else x for name, x in stored.items()}
    channel = tb.load_channel(save(tmp_path, kind, **stored), link=FORWARD, **options)
    assert channel.batch_shape == (5, subcarriers)
    assert_forward(channel, **links)


def test_a_fixed_link_and_a_coupling_beside_subcarriers(tmp_path):
    links, S = forward((5, 4)), oracles.coupling(np.random.default_rng(0), 4, 8)
    links["G"] = links["G"][0, 0]
    stored = {name: np.moveaxis(x, 1, 0) if x.ndim == 4 else x for name, x in links.items()}
    channel = tb.load_channel(save(tmp_path, "npz", **stored, S=S), link=FORWARD, subcarrier_axis=0, coupling="S")
    assert_forward(channel, **links)
    np.testing.assert_array_equal(channel.coupling.expand(5, 4, 8, 8)[3], S)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subcarrier_axis": 4}, "names axis 4"),
        ({"subcarrier_axis": "last"}, "number of an axis"),
        ({"subcarrier_axis": 2}, "differ in their subcarriers"),
        ({"subcarrier_axis": 1, "user_axis": 1}, "different axes"),
    ],
)
def test_a_wrong_subcarrier_axis(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        tb.load_channel(save(tmp_path, "npz", **forward((5, 4))), link=FORWARD, **options)


def test_one_subcarrier_gives_each_realisation_its_own_surface(cli):
    links = forward((5,))
    np.savez("a.npz", **{name: x[..., None] for name, x in links.items()})
    line = f"solve objective=wideband input.path=a.npz {LINK} {BUDGET}"
    assert "input.subcarrier_axis" in cli(f"{line} input.matrix_axes=[1,2] save=false")
    assert "warning" not in cli(f"{line} input.subcarrier_axis=3 output=b.npz")
    narrow = tb.solve(tb.Channel(*oracles.links(0, (5,), 2, 3, 8)), 1, 1, starts=8)
    np.testing.assert_allclose(tb.load_solution("b.npz").rate, narrow.rate, atol=1e-4)


def test_an_uplink_takes_its_users_from_the_file(cli):
    batch = (2,)
    links = forward(batch, 4, 6)
    by_user = {name: np.moveaxis(links[name].reshape(*batch, -1, 3, 2), -2, -3) for name in "HG"}
    np.savez("a.npz", **links | by_user)
    keys = f"input.path=a.npz {LINK} input.user_axis={len(batch)} input.matrix_axes=[-2,-1] {BUDGET}"
    text = cli(f"solve objective=uplink {keys} output=b.npz")
    assert "users=[2, 2, 2], who transmit" in text and "warning" not in text
    solution, channel = tb.load_solution("b.npz"), tb.Channel(*oracles.links(0, batch, 4, 6, 8))
    Heq, covariance = oracles.equivalent(channel, solution.theta.numpy()), solution.covariance.numpy()
    np.testing.assert_allclose(solution.rate, oracles.log_det_rate(Heq, covariance, 1))
    np.testing.assert_allclose(np.einsum("...ii->...i", covariance).reshape(-1, 2).sum(1), 1)
    assert solution.user_rates.shape == (*batch, 3)
    cli(f"solve {keys} output=default.npz")
    np.testing.assert_allclose(tb.load_solution("default.npz").user_rates, solution.user_rates)


def test_a_downlinks_file_is_reversed_for_an_uplink(cli, no_plots):
    links = forward((2,), 6, 4)
    np.savez("a.npz", **links | {name: links[name].reshape(2, 3, 2, -1) for name in "HF"})
    keys = f"objective=uplink input.path=a.npz {LINK} input.user_axis=1 {BUDGET}"
    assert "reversed" in cli(f"solve {keys} output=b.npz")
    solution = tb.load_solution("b.npz")
    Heq = (links["H"] + links["F"] @ solution.theta.numpy() @ links["G"]).swapaxes(-1, -2)
    np.testing.assert_allclose(solution.rate, oracles.log_det_rate(Heq, solution.covariance.numpy(), 1))
    cli(f"figures figure=distribution methods=[fast] {keys} output=f")
    np.testing.assert_allclose([float(row["rate"]) for row in table("f/*.csv")], solution.rate.sort().values, 1e-6)


def test_users_share_one_link_to_the_surface(tmp_path):
    with pytest.raises(ValueError, match="both differ between the users"):
        tb.load_channel(save(tmp_path, "npz", **forward((5, 3))), link=FORWARD, user_axis=1)


@pytest.mark.parametrize(("sizes", "negative"), [((4, 4, 4), False), ((4, 8, 5), True), ((2, 3, 3), False)], ids=str)
@pytest.mark.parametrize("order", ["vusn", "uvsn", "nsuv", "unsv", "nusv", "vsnu", "vnus", "vus", "suv", "usv"])
def test_users_vectors_beside_a_shared_matrix(order, sizes, negative, tmp_path):
    """`order` names the axes: vector, user, subcarrier and realisation. `G` has its matrix in the place of `v`."""
    nt, subcarriers, count = sizes
    batch, axes = ((count, subcarriers), "ns") if "n" in order else ((subcarriers,), "s")
    H, F, G = oracles.links(0, batch, 5, nt, 6)
    G = G[(0,) * len(batch)] * np.arange(1, 1 + np.prod(batch)).reshape(*batch, 1, 1)
    stored = {name: np.einsum(f"{axes}uv->{order}", x.conj()) for name, x in (("hd", H), ("hr", F))}
    np.savez(
        tmp_path / "a.npz", **stored, G=np.einsum(f"{axes}tm->{order.replace('u', '').replace('v', 'mt')}", G.conj())
    )
    user, subcarrier = (order.index(name) - negative * len(order) for name in "us")
    ch = tb.load_channel(tmp_path / "a.npz", link="hd' + hr' Theta G", user_axis=user, subcarrier_axis=subcarrier)
    for read, written in ((ch.H, H), (ch.F, F), (ch.G, G)):
        np.testing.assert_allclose(read, written)
