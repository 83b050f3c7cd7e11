"""A dealiased pseudospectral solver for Kolmogorov flow, which advances many trajectories at once."""

import math

import numpy as np

WAVENUMBER = 4
"""The force is sin(WAVENUMBER × y), along x."""


class KolmogorovFlow:
    """ω' + u·∇ω = ∇²ω / Re − 4 cos 4y, for the vorticity ω of an incompressible flow on a 2π torus.

    A state holds the Fourier coefficients of ω = Σ ω̂(k) exp(ik·x), as complex64 [ky, path, kx], with ky from
    −K to K and kx from 0 to K. K is below a third of the resolution, so products on the grid are free of
    aliasing (Orszag's rule). The transforms are matrix products, which at these sizes are faster than FFTs
    because they skip the two thirds of the spectrum that are dropped.
    """

    def __init__(self, resolution: int, reynolds: float) -> None:
        self.viscosity = 1 / reynolds
        self.largest = largest = (resolution - 1) // 3
        self.kx = kx = np.arange(largest + 1)
        self.ky = ky = np.arange(-largest, largest + 1)[:, None, None]
        self._squared = kx**2 + ky**2
        # A coefficient with kx > 0 also stands for its conjugate at −k.
        self._copies = np.where(kx > 0, 2, 1)

        grid = 2 * np.pi * np.arange(resolution) / resolution
        along_x, along_y = (np.exp(-1j * np.outer(grid, k)).astype(np.complex64) for k in (kx, ky))
        self._to_y = along_y.conj()
        self._to_x = (along_x * self._copies.astype(np.float32)).view(np.float32).T.copy()
        self._from_y = along_y.T.copy() / resolution
        self._from_x = along_x.view(np.float32) / resolution

        inverse = 1 / np.maximum(self._squared, 1)
        self._velocity = np.stack([1j * ky * inverse, -1j * kx * inverse]).astype(np.complex64)
        self._advection = np.stack([kx**2 - ky**2, kx * ky]).astype(np.complex64)
        self._force = np.where((kx == 0) & (abs(ky) == WAVENUMBER), -WAVENUMBER / 2, 0).astype(np.complex64)

    def to_grid(self, state: np.ndarray) -> np.ndarray:
        """Coefficients [..., ky, path, kx] to values [..., y, path, x]."""
        *fields, _, paths, _ = state.shape
        mixed = self._to_y @ state.reshape(*fields, len(self.ky), -1)
        values = mixed.view(np.float32).reshape(-1, len(self._to_x)) @ self._to_x
        return values.reshape(*fields, len(self._to_y), paths, -1)

    def from_grid(self, values: np.ndarray) -> np.ndarray:
        """Values [..., y, path, x] to the coefficients that are kept, [..., ky, path, kx]."""
        *fields, size, paths, _ = values.shape
        mixed = values.astype(np.float32, copy=False).reshape(-1, size) @ self._from_x
        state = self._from_y @ mixed.view(np.complex64).reshape(*fields, size, -1)
        return state.reshape(*fields, len(self.ky), paths, -1)

    def random(self, paths: int, seed: int) -> np.ndarray:
        """Random large eddies with no mean vorticity, and a dissipation near the attractor's at Re = 40."""
        size = len(self._to_y)
        noise = np.random.default_rng(seed).normal(0, size / 4, (paths, size, size)).swapaxes(0, 1)
        return self.from_grid(noise) * ((self._squared > 0) & (self._squared <= WAVENUMBER**2))

    def _tendency(self, state: np.ndarray) -> np.ndarray:
        """The force, less the advection u·∇ω = (∂xx − ∂yy)(uv) + ∂xy(v² − u²), which is Basdevant's form."""
        u, v = velocity = self.to_grid(self._velocity * state)
        velocity[0], velocity[1] = u * v, (v - u) * (v + u)
        terms = self._advection * self.from_grid(velocity)
        return terms[0] + terms[1] + self._force

    def advance(self, state: np.ndarray, time: float) -> np.ndarray:
        """The state `time` later, by fourth-order Runge–Kutta steps with the viscous decay solved exactly.

        The steps are as long as the fastest point of any path allows, and at most 0.05.
        """
        speed = np.abs(self.to_grid(self._velocity * state)).sum(axis=0).max()
        steps = math.ceil(time * max(20, speed * self.largest / 2.8))
        h = time / steps
        half = np.exp(-self.viscosity * self._squared * h / 2).astype(np.complex64)
        for _ in range(steps):
            middle = half * state
            a = half * self._tendency(state)
            b = self._tendency(middle + h / 2 * a)
            c = self._tendency(middle + h / 2 * b)
            d = self._tendency(half * (middle + h * c))
            state = half * (middle + h / 6 * (a + 2 * (b + c))) + h / 6 * d
        return state

    def dissipation(self, state: np.ndarray) -> np.ndarray:
        """The mean of |∇u|² / Re, which equals that of ω² / Re: [path]."""
        return self.viscosity * (np.abs(state) ** 2 @ self._copies).sum(axis=0)

    def mode(self, state: np.ndarray, kx: int, ky: int) -> np.ndarray:
        """The coefficient a(k) = iω̂(k) of u = Σ a(k) (ky, −kx) exp(ik·x) / |k|², for kx ≥ 0: [path]."""
        return 1j * state[self.largest + ky, :, kx]

    def vorticity(self, state: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The vorticity where x and y are each one of `points`, on the grid or not: [path, x, y]."""
        along_x = self._copies[:, None] * np.exp(1j * np.outer(self.kx, points))
        along_y = np.exp(1j * np.outer(self.ky, points))
        return np.tensordot(state @ along_x, along_y, axes=(0, 0)).real
