"""Published design and reliability problems. It imports no jaxdgp, so that peers can use it too.

A design problem's simulator gives a column for each output. The objectives come first, and are to
be low. Each other output is a load over what is allowed, so it must be at most 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.stats import qmc


class Design(NamedTuple):
    """``rules`` has the constraints on the inputs, each as text and as a margin to keep positive.

    ``best`` is the lowest objective, or for two objectives the point that bounds the hypervolume.
    """

    bounds: dict[str, tuple[float, float]]
    simulator: Callable[..., list]
    outputs: tuple[str, ...]
    best: Any
    rules: dict[str, Callable[..., Any]] = {}  # noqa: RUF012  It is never changed.
    integer: tuple[str, ...] = ()

    @property
    def objectives(self) -> int:
        return np.size(self.best)

    @property
    def ends(self) -> np.ndarray:
        return np.transpose(list(self.bounds.values())).astype(float)

    @property
    def is_integer(self) -> np.ndarray:
        return np.isin(list(self.bounds), self.integer)

    def run(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack(self.simulator(*np.transpose(x)))

    def allows(self, x: np.ndarray) -> np.ndarray:
        margins = [rule(*np.transpose(x)) for rule in self.rules.values()]
        return np.all(np.reshape(margins, (-1, len(x))) >= -1e-9, axis=0)

    def is_feasible(self, x: np.ndarray) -> np.ndarray:
        y = self.run(x)
        return self.allows(x) & (y[:, self.objectives :] <= 1).all(axis=1) & ~np.isnan(y[:, 0])

    def first_runs(self, seed: int) -> np.ndarray:
        """2 (d + 1) quasi-random runs that keep to the rules, as BoTorch's tutorials start with."""
        low, high = self.ends + np.outer([-0.5, 0.5], self.is_integer)
        x = low + (high - low) * qmc.Sobol(len(low), rng=seed).random(2**13)
        x = np.where(self.is_integer, x.round(), x)
        return x[self.allows(x)][: 2 * (len(low) + 1)]


def _welded_beam(weld: Any, length: Any, height: Any, width: Any) -> list:
    load, span, young, shear = 6000, 14, 30e6, 12e6
    direct = load / (2**0.5 * weld * length)
    radius = np.sqrt(length**2 + (weld + height) ** 2) / 2
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    torsion = load * (span + length / 2) * radius / inertia
    buckling = 4.013 * young * height * width**3 / 6 / span**2
    buckling *= 1 - height / (2 * span) * np.sqrt(young / (4 * shear))
    return [
        1.10471 * weld**2 * length + 0.04811 * height * width * (span + length),
        np.sqrt(direct**2 + direct * torsion * length / radius + torsion**2) / 13600,
        6 * load * span / (width * height**2) / 30000,
        4 * load * span**3 / (young * height**3 * width) / 0.25,
        load / buckling,
    ]


def _spring(wire: Any, coil: Any, turns: Any) -> list:
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        (turns + 2) * coil * wire**2,
        71785 * wire**4 / (coil**3 * turns),
        stress + 1 / (5108 * wire**2),
        coil**2 * turns / (140.45 * wire),
    ]


def _vessel(shell: Any, head: Any, radius: Any, length: Any) -> list:
    """The two thicknesses are in sixteenths of an inch."""
    shell, head = shell / 16, head / 16
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return [
        cost + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius,
        0.0193 * radius / shell,
        0.00954 * radius / head,
        1_296_000 / (np.pi * radius**2 * length + 4 / 3 * np.pi * radius**3),
    ]


def _reducer(face: Any, module: Any, teeth: Any, l1: Any, l2: Any, d1: Any, d2: Any) -> list:
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += 7.4777 * (d1**3 + d2**3) - 1.508 * face * (d1**2 + d2**2)
    pitch = module * teeth
    return [
        weight + 0.7854 * (l1 * d1**2 + l2 * d2**2),
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * l1**3 / (pitch * d1**4),
        1.93 * l2**3 / (pitch * d2**4),
        np.sqrt((745 * l1 / pitch) ** 2 + 16.9e6) / (110 * d1**3),
        np.sqrt((745 * l2 / pitch) ** 2 + 157.5e6) / (85 * d2**3),
    ]


# The first three are as in Coello (2000), and the reducer is Golinski's (1973).
CONSTRAINED = {
    "welded beam": Design(
        {"weld": (0.125, 2), "length": (0.1, 10), "height": (0.1, 10), "width": (0.1, 2)},
        _welded_beam,
        ("cost", "shear", "bending", "deflection", "buckling"),
        1.724852,
        {"weld <= width": lambda weld, length, height, width: width - weld},
    ),
    "spring": Design(
        {"wire": (0.05, 0.2), "coil": (0.25, 1.3), "turns": (2, 15)},
        _spring,
        ("weight", "stiffness", "stress", "surge"),
        0.012665,
        {"wire + coil <= 1.5": lambda wire, coil, turns: 1.5 - wire - coil},
    ),
    "pressure vessel": Design(
        {"shell": (1, 99), "head": (1, 99), "radius": (10, 200), "length": (10, 200)},
        _vessel,
        ("cost", "shell_stress", "head_stress", "filling"),
        6059.714,
        integer=("shell", "head"),
    ),
    "speed reducer": Design(
        {
            "face": (2.6, 3.6),
            "module": (0.7, 0.8),
            "teeth": (17, 28),
            "l1": (7.3, 8.3),
            "l2": (7.3, 8.3),
            "d1": (2.9, 3.9),
            "d2": (5.0, 5.5),
        },
        _reducer,
        ("weight", "bending", "contact", "sag1", "sag2", "stress1", "stress2"),
        2994.471,
        # The other two rules of the problem hold throughout the bounds.
        {
            "face >= 5 * module": lambda *x: x[0] - 5 * x[1],
            "l1 >= 1.5 * d1 + 1.9": lambda *x: x[3] - 1.5 * x[5] - 1.9,
            "l2 >= 1.1 * d2 + 1.9": lambda *x: x[4] - 1.1 * x[6] - 1.9,
        },
        ("teeth",),
    ),
}


def branin(a: Any, b: Any) -> Any:
    """On the unit square."""
    u, v = 15 * a - 5, 15 * b
    valley = v - 5.1 / (4 * np.pi**2) * u**2 + 5 / np.pi * u - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(u) + 10


def _branin_currin(a: Any, b: Any) -> list:
    fraction = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return [branin(a, b), (1 - np.exp(-1 / (2 * np.maximum(b, 1e-12)))) * fraction]


def _truss(a: Any, b: Any, c: Any, d: Any) -> list:
    root = 2**0.5
    volume = 200 * (2 * a + root * b + np.sqrt(c) + d)
    return [volume, 0.01 * (2 / a + 2 * root / b - 2 * root / c + 2 / d)]


# The first is from Belakaria and others (2019). The second is RE21 of Tanabe and Ishibuchi (2020).
TRADE_OFFS = {
    "Branin-Currin": Design(dict.fromkeys("ab", (0, 1)), _branin_currin, ("f", "g"), (18, 6)),
    "four-bar truss": Design(
        {"a": (1, 3), "b": (2**0.5, 3), "c": (2**0.5, 3), "d": (1, 3)},
        _truss,
        ("volume", "sag"),
        (3051, 0.0437),
    ),
}


def _crashing(a: Any, b: Any, c: Any) -> list:
    """The bowl's bottom lies just inside a ball in which runs crash."""
    value = 1 + (a - 0.7) ** 2 + 2 * (b - 0.6) ** 2 + (c - 0.5) ** 2 + 0.5 * (a - 0.7) * (b - 0.6)
    return [np.where((a - 1) ** 2 + (b - 0.8) ** 2 + (c - 0.5) ** 2 < 0.45**2, np.nan, value)]


CRASHING = Design(dict.fromkeys("abc", (0, 1)), _crashing, ("loss",), 1.0)


class Reliability(NamedTuple):
    """It fails where ``margin`` is below zero."""

    inputs: dict[str, Any]
    margin: Callable[..., Any]
    correlation: dict[tuple[str, str], float] | None = None

    def at(self, scores: np.ndarray) -> np.ndarray:
        """The inputs at independent standard normal scores."""
        names, matrix = list(self.inputs), np.eye(len(self.inputs))
        for pair, value in (self.correlation or {}).items():
            i, j = map(names.index, pair)
            matrix[i, j] = matrix[j, i] = value
        shares = stats.norm.cdf(scores @ np.linalg.cholesky(matrix).T).clip(1e-16, 1 - 1e-16)
        pairs = zip(self.inputs.values(), shares.T, strict=True)
        return np.column_stack([each.ppf(own) for each, own in pairs])

    def truth(self, samples: int = 2**20, width: float = 2.0) -> float:
        """By importance sampling of the simulator: from a wide normal, then around its failures."""
        rng = np.random.default_rng(0)
        unit = qmc.Sobol(len(self.inputs), rng=0).random(samples).clip(1e-12, 1 - 1e-12)
        normal = stats.norm.ppf(unit)
        failed = width * normal[self.margin(*self.at(width * normal).T) < 0]
        weights = np.exp(np.sum(failed**2, axis=1) * (width**-2 - 1) / 2)
        centers = rng.choice(failed, 64, p=weights / weights.sum())
        scores = normal + centers.repeat(samples // len(centers), axis=0)
        scores = scores[self.margin(*self.at(scores).T) < 0]
        ratios = np.exp(scores @ centers.T - np.sum(centers**2, axis=1) / 2).mean(axis=1)
        return float(np.sum(1 / ratios) / samples)


def _four_branches(a: Any, b: Any) -> Any:
    curved, along = 3 + 0.1 * (a - b) ** 2, (a + b) / 2**0.5
    return np.minimum(curved - np.abs(along), 7 / 2**0.5 - np.abs(a - b))


def _oscillator(mass: Any, c1: Any, c2: Any, reach: Any, force: Any, time: Any) -> Any:
    frequency = np.sqrt((c1 + c2) / mass)
    return 3 * reach - np.abs(2 * force / (mass * frequency**2) * np.sin(frequency * time / 2))


def _column(force: Any, moment: Any, strength: Any) -> Any:
    width, depth = 8.668, 25
    return (
        1 - 4 * moment / (width * depth**2 * strength) - (force / (width * depth * strength)) ** 2
    )


# From Waarts (2000); Kuschel and Rackwitz (1997), at their optimal design; and Echard and others
# (2013), with the force that gives their rarer failure.
RELIABILITY = {
    "four branches": Reliability(dict.fromkeys("ab", stats.norm()), _four_branches),
    "short column": Reliability(
        {
            "force": stats.norm(500, 100),
            "moment": stats.norm(2000, 400),
            "strength": stats.lognorm(np.sqrt(np.log(1.01)), scale=5 / np.sqrt(1.01)),
        },
        _column,
        {("force", "moment"): 0.5},
    ),
    **{
        f"oscillator, force {force}": Reliability(
            {
                "mass": stats.norm(1, 0.05),
                "c1": stats.norm(1, 0.1),
                "c2": stats.norm(0.1, 0.01),
                "reach": stats.norm(0.5, 0.05),
                "force": stats.norm(force, force / 6),
                "time": stats.norm(1, 0.2),
            },
            _oscillator,
        )
        for force in (0.6, 0.45)
    },
}
