"""Daily shapes of the parent hazard: log λ(t) = Σ β[j] basis(t)[j]."""

from dataclasses import dataclass

import numpy as np

from jaxclem.arrays import AnyArray, SameArray, namespace


@dataclass(frozen=True)
class Hazard:
    knots: int

    def basis(self, time: SameArray) -> SameArray:
        """The functions at `time`, in days, along a new first axis; NumPy or JAX alike."""
        raise NotImplementedError

    @property
    def flat(self) -> np.ndarray:
        """The coefficients of log λ = 1. The penalty leaves this direction alone."""
        return np.eye(len(self.basis(np.zeros(1))))[0]

    @property
    def pieces(self) -> int:
        """The number of equal parts of the day within which the basis is smooth."""
        return 1

    def largest_change(self, step: AnyArray) -> AnyArray:
        """A bound on what adding `step` to β does to log λ."""
        return namespace(step).abs(step).sum(-1)

    def log_rate(self, beta: AnyArray, time: SameArray) -> SameArray:
        basis = self.basis(time)
        beta = beta.reshape(beta.shape + (1,) * (basis.ndim - beta.ndim))
        return namespace(basis).sum(beta * basis, axis=0)

    def design(self, time: SameArray) -> SameArray:
        return namespace(time).moveaxis(self.basis(time), 0, -1)


class Constant(Hazard):
    def basis(self, time: SameArray) -> SameArray:
        return namespace(time).ones_like(time)[None]


class Fourier(Hazard):
    def basis(self, time: SameArray) -> SameArray:
        xp = namespace(time)
        return xp.stack([xp.ones_like(time), *daily_wave(time)])


class Spline(Hazard):
    """Uniform cyclic cubic B-splines that sum to one; the j-th peaks at j / knots of the day."""

    def basis(self, time: SameArray) -> SameArray:
        xp = namespace(time)
        peaks = np.arange(1.0 * self.knots).reshape(-1, *[1] * time.ndim)
        far = xp.abs((time - xp.floor(time))[None] * self.knots - peaks)
        return _cubic_bump(xp.minimum(far, self.knots - far))

    @property
    def flat(self) -> np.ndarray:
        return np.ones(self.knots)

    @property
    def pieces(self) -> int:
        return self.knots

    def largest_change(self, step: AnyArray) -> AnyArray:
        return namespace(step).abs(step).max(-1)


def _cubic_bump(distance: SameArray) -> SameArray:
    xp = namespace(distance)
    outer = xp.maximum(2 - distance, 0.0)
    inner = xp.maximum(1 - distance, 0.0)
    return (outer * outer * outer - 4 * inner * inner * inner) * (1 / 6)


def daily_wave(time: SameArray) -> list[SameArray]:
    xp = namespace(time)
    angle = 2 * np.pi * (time - xp.floor(time))
    return [xp.cos(angle), xp.sin(angle)]


HAZARDS: dict[str, type[Hazard]] = {"spline": Spline, "fourier": Fourier, "constant": Constant}
