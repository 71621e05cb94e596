"""Calibrates with surmise. `measurements.py` gives it the runs and the data, and reads the draws.

Its emulator is PCGPwM, of principal components. Its likelihood counts the emulator's covariance
between the outputs, and its sampler is the tempered one.
"""

import json
import sys

import numpy as np
import surmise
from surmise.calibration import calibrator
from surmise.emulation import emulator

SAMPLER = {"sampler": "PTLMC", "nChains": 16, "nTemperatures": 16, "maxTemperature": 30}
SAMPLER |= {"samplesPerChain": 300, "nSamples": 4800, "theta0": None, "verbose": False}

given = {name: np.array(own) for name, own in json.load(sys.stdin).items()}
low, high = given["bounds"].T
rng = np.random.default_rng(0)
surmise.set_RNG(rng)


class Prior:
    """Uniform on the unit cube."""

    @staticmethod
    def lpdf(theta: np.ndarray) -> np.ndarray:
        return np.where(((theta >= 0) & (theta <= 1)).all(axis=1), 0, -np.inf)[:, None]

    @staticmethod
    def rnd(count: int) -> np.ndarray:
        return rng.random((count, len(low)))


places = np.arange(given["y"].shape[1], dtype=float)[:, None]
fitted = emulator(places, (given["x"] - low) / (high - low), given["y"].T, method="PCGPwM")
found = calibrator(
    emu=fitted,
    y=given["measured"],
    x=places,
    thetaprior=Prior,
    yvar=given["sd"] ** 2,
    method="directbayeswoodbury",
    args=SAMPLER,
)
print(json.dumps((low + (high - low) * found.theta.rnd(2000)).tolist()))
