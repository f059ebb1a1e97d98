"""Find the best position for the surface by gradient ascent through `tb.solve`."""

import torch

import torchbdris as tb


def mean_rate(x: float | torch.Tensor) -> torch.Tensor:
    """Over the same fading at every position."""
    scenario = tb.Scenario(elements=32, surface_x=x)
    return tb.solve(scenario.sample(32), "0dBm", scenario.noise).rate.mean()


def best_position(start: float, steps: int = 40) -> float:
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Rprop([x], lr=1.0)
    for _ in range(steps):
        optimiser.zero_grad()
        (-mean_rate(x)).backward()
        optimiser.step()
    return x.item()


if __name__ == "__main__":
    for start in (15.0, 35.0):
        end = best_position(start)
        print(
            f"From x = {start} m ({mean_rate(start):.2f} bit/s/Hz) to x = {end:.2f} m ({mean_rate(end):.2f} bit/s/Hz)"
        )
