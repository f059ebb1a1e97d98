"""The benchmark's baseline: the phase sweep in plain NumPy, one channel at a time.

It works in the reduced space, with isotropic input and rank-one updates of the channel, from the low-complexity start.
It stops when a sweep gains less than 1e-3 bit, and waterfills once at the end.
"""

import numpy as np


def phase_sweep(H: np.ndarray, F: np.ndarray, G: np.ndarray, power: float, noise: float) -> float:
    """The rate in bit/s/Hz. Like `tb.solve`, it does not form the dense surface."""
    nr, nt = H.shape
    scale = np.sqrt(power / noise / nt)
    H = H * scale
    reduced = np.transpose(np.linalg.qr(np.vstack([F * scale, G.conj()]).T, mode="r"))
    A, B = reduced[:nr], reduced[nr:]
    X = A.conj().T @ H @ B.conj()
    X, r = X + X.T, len(X)
    vectors = np.linalg.eigh(np.block([[X.real, X.imag], [X.imag, -X.real]]))[1]
    Q = vectors[:r, r:] + 1j * vectors[r:, r:]
    A, B, I = A @ Q, B @ Q, np.eye(nr)
    Heq = H + A @ B.T
    rate = np.linalg.slogdet(I + Heq @ Heq.conj().T)[1]
    for _ in range(1000):
        W = A.conj().T @ np.linalg.solve(I + Heq @ Heq.conj().T, Heq) @ B.conj()
        rotation = np.linalg.eigh((W + W.T).imag)[1]
        A, B = A @ rotation, B @ rotation
        for a, b in zip(A.T, B.T, strict=True):
            path = np.outer(a, b)
            S = Heq - path
            best = np.vdot(a, np.linalg.solve(I + S @ S.conj().T, S @ b.conj()))
            best /= abs(best)
            Heq, half = S + best * path, np.sqrt(best)
            a *= half
            b *= half
        previous, rate = rate, np.linalg.slogdet(I + Heq @ Heq.conj().T)[1]
        if rate - previous < 1e-3 * np.log(2):
            break
    gains = nt * np.linalg.svd(Heq, compute_uv=False) ** 2
    level = np.min((1 + np.cumsum(1 / gains)) / np.arange(1, len(gains) + 1))
    return float(np.log2(np.maximum(level * gains, 1)).sum())
