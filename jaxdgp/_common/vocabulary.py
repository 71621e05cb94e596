"""The words that options take. This module imports nothing heavy, so that ``--help`` is quick."""

from typing import Literal, get_args

Auto = Literal["auto"]
Method = Literal["auto", "ess", "map"]
KernelName = Literal[
    "matern12", "matern32", "matern52", "matern72", "matern92", "squared_exponential"
]
LatentMean = Literal["zero", "identity", "warp"]
NuggetWord = Literal["estimate", "varying"]
Backend = Literal["auto", "native", "xla"]
Effort = Literal["quick", "normal", "thorough"]

METHODS: tuple[Method, ...] = get_args(Method)
KERNELS: tuple[KernelName, ...] = get_args(KernelName)
LATENT_MEANS: tuple[LatentMean, ...] = get_args(LatentMean)
NUGGET_WORDS: tuple[NuggetWord, ...] = get_args(NuggetWord)
BACKENDS: tuple[Backend, ...] = get_args(Backend)
EFFORTS: tuple[Effort, ...] = get_args(Effort)
# The candidates that a user may pick among. The others follow from the runs and the method.
CANDIDATES = (
    "plain",
    "smooth",
    "censored",
    "additive",
    "warped",
    "deep",
    "varying_noise",
    "networks",
)
PRIOR_NAMES = ("theta", "latent_theta", "nugget", "amplitude", "scale")

Goal = Literal["predict", "minimize", "maximize", "limit", "chance", "pareto", "calibrate"]
GOALS: tuple[Goal, ...] = get_args(Goal)

Missing = Literal["raise", "drop"]
MISSING: tuple[Missing, ...] = get_args(Missing)
Outliers = Literal["set_aside", "keep"]
OUTLIERS: tuple[Outliers, ...] = get_args(Outliers)
