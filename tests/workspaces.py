"""Files as the scripts of papers leave them, each with the arguments that read it rightly.

Each maker gets the sizes and a generator. It returns the variables, and the arguments of `tb.load_channel`.
"""

import numpy as np
import scipy.io

MAKERS = {}


def workspace(suffix):
    def register(maker):
        MAKERS[maker.__name__] = maker, suffix
        return maker

    return register


class Draw:
    """Sizes that differ between seeds, and random arrays."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.nr, self.nt = [(2, 4), (4, 4), (3, 8), (2, 2), (4, 6)][seed % 5]
        self.m, self.count = int(rng.choice([16, 20, 32, 50, 64])), int(rng.choice([10, 30, 100]))

    def __call__(self, *shape, decibels=0):
        return 10 ** (decibels / 20) * (self.rng.standard_normal((*shape, 2)) @ [1, 1j]) / 2**0.5

    def phases(self, *shape):
        return np.exp(2j * np.pi * self.rng.random(shape))

    def unitary(self):
        Q = np.linalg.qr(self(self.m, self.m))[0]
        return Q @ Q.T

    def precoder(self, *shape, power=1):
        W = self(*shape)
        return W * power**0.5 / np.linalg.norm(W)


def cells(array):
    box = np.empty((1, len(array)), object)
    box[0, :] = [*array]
    return box


def make(name, seed, folder):
    maker, suffix = MAKERS[name]
    d = Draw(seed)
    variables, arguments = maker(d, d.nr, d.nt, d.m, d.count)
    path = folder / f"{name}{seed}{suffix}"
    if suffix == ".mat":
        scipy.io.savemat(path, variables)
    elif suffix == ".npz":
        np.savez(path, **variables)
    else:
        path.mkdir()
        for key, x in variables.items():
            for half, values in (("real", x.real), ("imag", x.imag)):
                np.savetxt(path / f"{key}_{half}.csv", values, delimiter=",")
    return path, arguments


@workspace(".mat")
def users_as_columns(d, k, nt, m, _):
    links = {"G": d(m, nt), "h_rk": d(m, k), "h_dk": d(nt, k), "Theta": 0.9 * np.diag(d(m))}
    return links | {"N": m, "M": nt, "K": k, "P_T": 5.0}, {"link": "h_dk^H + h_rk^H Theta G"}


@workspace(".mat")
def fading_drawn_ahead_and_scaled_in_the_loop(d, k, nt, m, n):
    fading = {"Hd_w": d(k, nt, n), "Hr_sig": d(k, m, n), "G_sig": d(m, nt, n), "theta_init": d.phases(m, n)}
    Hd, Hr = 3 * fading["Hd_w"][..., -1], 0.02 * (d.phases(k, m) + 0.3 * fading["Hr_sig"][..., -1])
    G, theta = d.phases(m, nt) + 0.3 * fading["G_sig"][..., -1], d.phases(m)
    rest = {"H": Hd + Hr * theta.conj() @ G, "W": d.precoder(nt, k, power=10), "Pt": 10.0, "Theta": np.diag(theta)}
    U = d(m, m)
    rest |= {"U": U @ U.conj().T, "v": d(m, 1), "beta": d(1, k), "K": k, "ite": n}
    return fading | {"Hd": Hd, "Hr": Hr, "G": G} | rest, {"link": "Hd + Hr Theta G"}


@workspace(".mat")
def letters_of_a_simulator(d, nr, nt, m, n):
    links = {"H": d(m, nt, n, decibels=-60), "G": d(nr, m, n, decibels=-55), "D": d(nr, nt, n, decibels=-95)}
    return links, {"link": "D + G Theta H"}


@workspace(".mat")
def numbered_hops_in_cells(d, nr, nt, m, n):
    links = {"Hdirt": d(n, nr, nt, decibels=-100), "H1t": d(n, m, nt, decibels=-60), "H2t": d(n, nr, m, decibels=-62)}
    last = {name[:-1]: x[-1] for name, x in links.items()}
    rest = {"Qinit": np.eye(nt) / nt, "omega_init": np.ones((1, m)), "Nt": nt, "Nr": nr, "Nris": m, "no_mat": n}
    return {name: cells(x) for name, x in links.items()} | last | rest, {"link": "Hdirt + H2t Theta H1t"}


@workspace(".mat")
def transmit_and_receive_letters(d, nr, nt, m, n):
    links = {
        "H_all": d(nr, nt, n, decibels=-100),
        "T_all": d(m, nt, n, decibels=-70),
        "R_all": d(nr, m, n, decibels=-45),
    }
    last, V = {name[0]: x[..., -1] for name, x in links.items()}, d(nt, nt)
    rest = {
        "alpha": d.phases(m, 1),
        "Q": V @ V.conj().T,
        "A": d(nr, nr),
        "B": d(nr, nr),
        "H_prime": d(nr, nt, decibels=-98),
    }
    return links | last | rest, {"link": "H_all + R_all Theta T_all"}


@workspace(".mat")
def a_blocked_link_beside_its_product(d, nr, nt, m, _):
    A, B, X = d(nr, m, decibels=-50), d(m, nt, decibels=-60), d.unitary()
    return {"GR": A, "GT": B, "X": X, "H": A @ X @ B, "P": d.precoder(nt, nr)}, {"link": "GR Theta GT"}


@workspace(".mat")
def initials_of_the_ends(d, nr, nt, m, n):
    links = {"H_BU": d(nt, nr, n, decibels=-90), "H_RU": d(m, nr, n, decibels=-60), "H_BR": d(m, nt, n, decibels=-55)}
    parts = {"H_BR_LoS": d.phases(m, nt), "H_BR_NLoS": d(m, nt), "H_RU_NLoS": d(m, nr), "W": d(nt, nr, decibels=-10)}
    return links | parts | {f"a{i}": d(m, m) for i in range(6)}, {"link": "H_BU^H + H_RU^H Theta H_BR"}


@workspace(".mat")
def ports_of_a_network(d, nr, nt, m, _):
    links = {"hRT": d(nr, nt, decibels=-80), "hRI": d(nr, m, decibels=-50), "hIT": d(m, nt, decibels=-55)}
    rest = {f"{name}_norm": x / np.linalg.norm(x) for name, x in links.items()}
    return links | rest | {"B": d(m, m).real, "Y": d(m, m), "w": d.precoder(nt, 1)}, {"link": "hRT + hRI Theta hIT"}


@workspace(".mat")
def the_papers_own(d, nr, nt, m, _):
    Hd, F, G, Theta = d(nr, nt, decibels=-100), d(nr, m, decibels=-60), d(nt, m, decibels=-65), d.unitary()
    rest = {"Theta_bd": Theta, "Heq": Hd + F @ Theta @ G.conj().T, "Z": d(nr, m, decibels=-70), "T": d(m, m)}
    return {"Hd": Hd, "F": F, "G": G} | rest, {"link": "Hd + F Theta G^H"}


@workspace(".mat")
def plain_transposes_that_the_file_proves(d, nr, nt, m, _):
    A, B, C, v = d(nr, nt, decibels=-100), d(m, nr, decibels=-60), d(nt, m, decibels=-65), d.phases(m, 1)
    return {"D": A, "R": B, "T": C, "v": v, "C": A + B.T * v.T @ C.T}, {"link": "D + R^T Theta T^T"}


@workspace(".mat")
def a_page_for_each_user(d, nr, nt, m, _):
    links = {"Hd": d(2, nt, nr, decibels=-90), "Hr": d(2, m, nr, decibels=-60), "G": d(m, nt, decibels=-55)}
    rest = {"F": d.precoder(nt, 2, nr), "U": d(2, 2, nr), "K": nr, "phi": d.phases(m, 1)}
    return links | rest, {"link": "Hd + Hr Theta G", "user_axis": 2}


@workspace(".mat")
def a_cell_for_each_user(d, k, nt, m, _):
    links = {"h": cells(d(k, nt, 1, decibels=-90)), "f": cells(d(k, m, 1, decibels=-60)), "G": d(m, nt, decibels=-55)}
    return links | {"num_users": k}, {"link": "h^H + f^H Theta G", "user_axis": 0}


@workspace(".mat")
def pairs_that_interfere(d, nr, nt, m, _):
    links = {"Hd": d(nr, nt, 3, 3, decibels=-90), "Hr": d(nr, m, 3, decibels=-60), "Ht": d(m, nt, 3, decibels=-55)}
    return links | {"K": 3}, {"link": "Hd + Hr Theta Ht", "user_axis": 2, "transmitter_axis": 3}


@workspace(".mat")
def source_relay_and_destination(d, _, __, m, n):
    links = {"h_SD": d(1, n, decibels=-90), "h_SR": d(m, n, decibels=-60), "h_RD": d(m, n, decibels=-55)}
    return links | {"SNR": d(4, n).real}, {"link": "h_SD + h_RD^H Theta h_SR", "realisation_axis": "last"}


@workspace(".mat")
def two_stacks_of_columns(d, _, __, m, n):
    links = {"ht": d(m, 200, decibels=-60), "hr": d(m, 200, decibels=-55), "N": m}
    return links, {"link": "hr^H Theta ht", "realisation_axis": "last"}


@workspace(".mat")
def a_measured_cascade(d, _, __, m, n):
    links = {"hd": d(1, 200, decibels=-90), "V": d(m, 200, decibels=-120), "configurations": np.sign(d(m, m).real)}
    return links, {"link": "hd + V^T Theta", "realisation_axis": "last"}


@workspace(".mat")
def a_fixed_first_hop(d, _, nt, m, n):
    links = {"hd": d(nt, n, decibels=-90), "hr": d(m, n, decibels=-60), "G": 1e-3 * d.phases(m, nt), "trials": n}
    return links, {"link": "hd^H + hr^H Theta G", "realisation_axis": "last"}


@workspace(".mat")
def no_direct_link_but_zeros(d, nr, nt, m, _):
    links = {"G": d(nr, m, decibels=-60), "H": d(m, nt, decibels=-70), "Hd": np.zeros((nr, nt)), "Mt": nt, "Mr": nr}
    return links, {"link": "G Theta H"}


@workspace(".npz")
def a_training_set(d, k, nt, m, n):
    links = {"channel_bs_user": d(n, nt, k), "channel_irs_user": d(n, m, k), "channel_bs_irs": d(n, nt, m)}
    rest = {"y_pilots": d(n, nt, k), "labels": d.phases(n, m), "cascaded": d(n, nt, m, k)}
    return links | rest, {"link": "channel_bs_user^H + channel_irs_user^H Theta channel_bs_irs^H"}


@workspace(".npz")
def training_and_test_sets(d, k, nt, m, n):
    sizes = {"Hd": (k, nt), "H2": (k, m), "H1": (m, nt)}
    links = {f"{x}_{part}": d(count, *sizes[x]) for part, count in (("train", n), ("test", n - 3)) for x in sizes}
    return links, {"link": "Hd_train + H2_train Theta H1_train"}


@workspace(".npz")
def names_that_say_nothing(d, nr, nt, m, n):
    links = {
        "arr_0": d(n, m, nt, decibels=-55),
        "arr_1": d(n, nr, nt, decibels=-90),
        "arr_2": d(n, nr, m, decibels=-60),
    }
    return links | {"arr_3": d.phases(n, m), "arr_4": d(n, nt, nr)}, {"link": "arr_1 + arr_2 Theta arr_0"}


@workspace("")
def rows_in_csv_files(d, _, __, m, n):
    links = {"hd": d(n, 1, decibels=-90), "hru": d(n, m, decibels=-60), "hbr": d(n, m, decibels=-55)}
    return links | {"theta": d.phases(n, m)}, {"link": "hd + hru Theta hbr", "realisation_axis": "first"}
