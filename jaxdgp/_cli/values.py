"""Reads the values of the command line's options."""

import argparse
import math
import re
from typing import Any, NamedTuple

from jaxdgp._common import vocabulary

# What follows each family's name.
FAMILIES = {
    "normal": "MEAN:SD",
    "lognormal": "MEAN:SD",
    "gumbel": "MEAN:SD",
    "uniform": "LOW:HIGH",
    "loguniform": "LOW:HIGH",
    "triangular": "LOW:MODE:HIGH",
    "weibull": "SHAPE:SCALE",
}


def size(text: str) -> int | str | None:
    if text == "auto":
        return text
    return None if text.lower() == "none" else int(text)


def nugget(text: str) -> float | str:
    return text if text in vocabulary.NUGGET_WORDS else float(text)


def prior(text: str) -> tuple[str, tuple[float, float]]:
    name, parameters = text.split("=")
    shape, rate = parameters.split(",")
    return name, (float(shape), float(rate))


def bounds(text: str) -> tuple[str, tuple[float, float]]:
    name, _, numbers = text.rpartition("=")
    try:
        ends = [float(each) for each in numbers.split(":")]
    except ValueError:
        ends = []
    if not name or len(ends) not in (1, 2) or not all(map(math.isfinite, ends)):
        raise argparse.ArgumentTypeError(f"{text!r} is neither NAME=LOW:HIGH nor NAME=VALUE")
    if ends[0] > ends[-1]:
        raise argparse.ArgumentTypeError(f"{text!r} must have its lower end first")
    return name, (ends[0], ends[-1])


def limits(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, numbers = text.rpartition("=")
    try:
        low, high = (float(end) if end else None for end in numbers.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like y=0:1, y=0: or 0:1") from None
    return name, (low, high)


def bounds_or_levels(text: str) -> tuple[str, tuple[float, float] | list[str]]:
    name, _, entry = text.rpartition("=")
    if (
        name
        and entry
        and ":" not in entry
        and not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", entry)
    ):
        return name, [level.strip() for level in entry.split(",")]
    return bounds(text)


class Family(NamedTuple):
    """A distribution as it was typed. SciPy is slow to import, so it is made later."""

    name: str
    parameters: tuple[float, ...]

    def frozen(self) -> Any:
        from scipy import stats

        first, second, last = self.parameters[0], self.parameters[1], self.parameters[-1]
        match self.name:
            case "normal":
                return stats.norm(first, second)
            case "lognormal":
                var = math.log1p((second / first) ** 2)
                return stats.lognorm(var**0.5, scale=first * math.exp(-var / 2))
            case "gumbel":
                scale = second / stats.gumbel_r.std()
                return stats.gumbel_r(first - scale * stats.gumbel_r.mean(), scale)
            case "uniform":
                return stats.uniform(first, last - first)
            case "loguniform":
                return stats.loguniform(first, last)
            case "triangular":
                return stats.triang((second - first) / (last - first), first, last - first)
        return stats.weibull_min(first, scale=second)


def entry(text: str) -> tuple[str, tuple[float, float] | list[str] | Family | str]:
    """Bounds, levels, a share such as wall=5%, or a distribution such as wall=normal:8:0.1."""
    name, _, rest = text.rpartition("=")
    if name and re.fullmatch(r"±?[\d.]+ ?%", rest):
        return name, rest
    family, colon, numbers = rest.partition(":")
    if not (name and colon and family.isalpha() and family not in ("inf", "nan")):
        return bounds_or_levels(text)
    if family not in FAMILIES:
        raise argparse.ArgumentTypeError(f"{family!r} is none of {', '.join(FAMILIES)}")
    try:
        parameters = tuple(float(each) for each in numbers.split(":"))
    except ValueError:
        parameters = tuple[float, ...]()
    form = FAMILIES[family]
    if len(parameters) != len(form.split(":")) or not all(map(math.isfinite, parameters)):
        raise argparse.ArgumentTypeError(f"{text!r} is not like {name}={family}:{form}")
    if form.startswith("LOW"):
        is_valid = parameters == tuple(sorted(parameters)) and parameters[0] < parameters[-1]
    else:
        is_valid = parameters[1] > 0
    if not is_valid or (family in ("lognormal", "loguniform", "weibull") and parameters[0] <= 0):
        raise argparse.ArgumentTypeError(f"no {family} distribution has {form} of {numbers}")
    return name, Family(family, parameters)


def period(text: str) -> tuple[str, float]:
    name, (low, high) = bounds(text)
    if not 0 < low == high:
        raise argparse.ArgumentTypeError(f"{text!r} is not like angle=360")
    return name, low


def steps(text: str) -> tuple[str, float | str | list[float]]:
    name, _, entry = text.rpartition("=")
    try:
        sizes = [float(each) for each in entry.split(",")] if entry[:1] not in "Ee" else []
    except ValueError:
        name, sizes = "", []
    if not (name and entry):
        raise argparse.ArgumentTypeError(f"{text!r} is not like wall=0.5, bar=8,10,12 or r1=E24")
    return name, sizes if sizes[1:] else sizes[0] if sizes else entry


def condition(text: str) -> tuple[str, str]:
    name, _, entry = text.partition("=")
    if not (name and entry) or entry.startswith("="):
        raise argparse.ArgumentTypeError(f"{text!r} is not like \"fan_speed=cooling == 'fan'\"")
    return name.strip(), entry.strip()


def as_keyword(given: list) -> Any:
    """A flag's names, or its pairs of a name and a value, as `jaxdgp.fit` takes them."""
    return dict(given) if isinstance(given[0], tuple) else given


def group(text: str) -> tuple[str, list[str]]:
    name, _, members = text.partition("=")
    if not (name and members):
        raise argparse.ArgumentTypeError(f"{text!r} is not like shape=width,height")
    return name, members.split(",")


def correlation(text: str) -> tuple[tuple[str, str], float]:
    names, _, number = text.rpartition("=")
    try:
        first, second = names.split(",")
        return (first, second), float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like a,b=0.5") from None
