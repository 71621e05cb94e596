"""Brings the header and the arrays of an older file up to the current version.

A migration works on stored names alone, so that no change to a class can break it.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdgp._storage.schema import Arrays

Header = dict[str, Any]

# Version 1 kept a digest of a checkpoint's call, which later versions cannot work out.
UNKNOWN_ORIGIN = "unknown"

_KERNELS_IN_2 = ("matern12", "matern32", "matern52", "matern72", "matern92", "squared_exponential")
# Patterns in version 1's array names, and what replaces them. None drops the array.
_RENAMED_IN_2 = {
    r"^(x|y|noise)$": r"runs.\1",
    r"^coding\.sides$": "data.sides",
    r"^coding\.low$": "runs.inputs.origin",
    r"^coding\.span$": "runs.inputs.unit",
    r"^coding\.center$": "runs.outputs.origin",
    r"^coding\.unit$": "runs.outputs.unit",
    r"^data\.spread$": "data.scatter",
    r"\.(warp|envelope)\.sides$": None,
    r"\.warp\.(bends|mix)$": r".weights.\1",
    r"\.warp\.roughness$": ".spreads.bends",
    r"\.warp\.tilt$": ".spreads.mix",
    r"\.envelope\.weights$": ".weights.envelope",
    r"\.envelope\.spread$": ".spreads.envelope",
    r"\.envelope\.offset$": ".weights.offset",
    r"^chains\.steps\.warp$": "chains.steps.parts",
    r"^chains\.metric\.weights\.": "chains.mass.centering.",
    r"^chains\.metric\.": "chains.mass.",
}
# The first of these parts that a model with a dense mass has gives its candidate.
_CANDIDATES_IN_3 = {
    "network_mean": "networks",
    "cheap_mean": "fidelities",
    "slope_noise": "gradients",
    "bend": "smooth",
}


def _from_version_1(old: Header, old_arrays: Arrays) -> tuple[Header, Arrays]:
    arrays = _renamed(old_arrays, _RENAMED_IN_2)
    kernel = _KERNELS_IN_2.index(old["model"]["kernel"])
    for holder in ("draws", "chains.draw"):
        if f"{holder}.theta" in arrays:
            arrays[f"{holder}.kernel"] = np.full(len(arrays[f"{holder}.theta"]), kernel, np.int32)
        if f"{holder}.weights.offset" in arrays:
            arrays[f"{holder}.spreads.offset"] = np.ones(len(arrays[f"{holder}.theta"]))
    for columns, values in (("inputs", arrays["runs.x"]), ("outputs", arrays["runs.y"])):
        arrays[f"runs.{columns}.low"] = values.min(axis=0)
        arrays[f"runs.{columns}.high"] = values.max(axis=0)
        arrays[f"runs.{columns}.pole"] = np.zeros(values.shape[1])

    model, schedule, table = old["model"], old["schedule"], old["table"]
    outputs = arrays["runs.y"].shape[1]
    warped = model["layers"] > 1 and model["mean"] == "warp"
    priors = {
        name: {"family": family, "parameters": parameters}
        for name, (family, parameters) in model["priors"].items()
    }
    graphs = [name.split(".")[2] for name in arrays if re.match(r"chains\.graphs\..*order", name)]
    m = schedule["m"]
    if schedule["calibrate"] and graphs:  # The held-out rows are those that the outer graph lacks.
        seen = arrays[f"chains.graphs.{max(graphs, key=int)}.index"][0, :, -1] >= 0
        arrays["trial_rows"] = np.flatnonzero((arrays["data.count"] > 0) & ~seen).astype(np.int32)
    header = {
        "origin": old["origin"] and UNKNOWN_ORIGIN,
        "options": _options_of_version_1(old, arrays, priors),
        "model": model
        | {
            "sizes": {
                "inputs": len(arrays["data.sides"]),
                "nodes": model["nodes"],
                "outputs": outputs,
                "levels": [],
                "cheap": 0,
            },
            "parts": ["warp", "mix"] * warped + ["first_envelope"] * model["envelope"],
            "dense_mass": False,
            "least_nugget": 1e-11,
            "priors": priors,
        },
        "schedule": schedule
        | {
            "generation": 0,
            "conditioning": {
                "m": m,
                "block": 1,
                "latent_m": m,
                "prediction_m": m and 2 * m,
                "shared": False,
                "slope_blocks": 1,
            },
            "validation": "held_out" if schedule["calibrate"] else "none",
            "first_rows": int(np.count_nonzero(arrays["data.count"])),
        },
        "runs": {
            "failed": [],
            "inputs": {
                "names": old["names"],
                "levels": [[]] * arrays["runs.x"].shape[1],
                "kinds": ["linear" if unit else "constant" for unit in arrays["runs.inputs.unit"]],
            },
            "outputs": {
                "names": table and table["targets"],
                "kinds": ["linear"] * outputs,
                "flat": old["vector"],
            },
        },
        "chains": {"graphs": {k: {"kind": "neighbors", "dense": m is None} for k in graphs}}
        if graphs
        else None,
        "done": old["done"],
        "table": table and table | {"units": [], "aliases": [], "counters": [], "gradients": []},
        "parts_off": [],
        "disputed": [],
    }
    return header, arrays


def _options_of_version_1(old: Header, arrays: Arrays, priors: Header) -> Header:
    """Version 1 kept no options. These are some that give its model and its schedule."""
    model, schedule = old["model"], old["schedule"]
    draw = "draws" if "draws.theta" in arrays else "chains.draw"
    nugget = "varying" if model["noise"] == "varying" else "estimate"
    if model["noise"] == "fixed":
        nugget = float(arrays[f"{draw}.nugget"][0])
    amplitude = 0.0 if model["amplitude"] == "zero" else None
    if model["amplitude"] == "fixed" and model["layers"] > 1:
        amplitude = float(arrays[f"{draw}.fields.0.amplitude"][0, 0])
    chosen_priors = {name: priors[name] for name in ("theta", "nugget", "amplitude", "scale")}
    if priors["first_theta"] == priors["later_theta"]:
        chosen_priors["latent_theta"] = priors["first_theta"]
    options = {name: model[name] for name in ("layers", "nodes", "kernel", "method", "mean")}
    options |= {name: schedule[name] for name in ("m", "seed", "recondition", "backend")}
    options |= {
        "nugget": nugget,
        "amplitude": amplitude,
        "envelope": model["envelope"],
        "priors": chosen_priors,
        "prescale": model["method"] == "ess" and bool((arrays["data.sides"] != 1).any()),
        "extra_parts": [],
        "brief": False,
    }
    if model["method"] != "map":
        options |= {"sweeps": schedule["effort"], "chains": schedule["chains"]}
    return options


def _renamed(arrays: Arrays, patterns: dict[str, str | None]) -> Arrays:
    """Each array under the name that the first matching pattern gives it."""
    result = {}
    for name, array in arrays.items():
        pattern = next((each for each in patterns if re.search(each, name)), None)
        if pattern is None:
            result[name] = array
        elif (replacement := patterns[pattern]) is not None:
            result[re.sub(pattern, replacement, name)] = array
    return result


def _from_version_2(old: Header, old_arrays: Arrays) -> tuple[Header, Arrays]:
    """Each model becomes a blend of one member."""
    arrays: Arrays = {}
    header = {"origin": old.get("origin")} | _as_blends(old, old_arrays, arrays)
    for name in [name for name in arrays if name.endswith("runs.outputs.low")]:  # None has limits.
        arrays[name.removesuffix("low") + "limits"] = np.full((2, len(arrays[name])), np.nan)
        arrays[name.removesuffix("low") + "is_declared"] = np.zeros(len(arrays[name]), bool)
    return header, arrays


def _as_blends(old: Header, old_arrays: Arrays, arrays: Arrays, prefix: str = "") -> Header:
    """The header of a fit whose arrays' old names start so. It adds them under their new names."""
    several = "members" in old
    for name, array in old_arrays.items():
        own = name.removeprefix(prefix)
        if name.startswith(prefix) and not own.startswith("lower."):
            own = (
                re.sub(r"^members(\.\d+)", r"blends\1.members.0", own)
                if several
                else f"members.0.{own}"
            )
            arrays[prefix + own] = array
    if several:
        each = old["members"].items()
        header = old | {
            "blends": {k: _as_blend(own, arrays, f"{prefix}blends.{k}.") for k, own in each}
        }
    else:
        header = _as_blend(old, arrays, prefix)
    if "lower" in old:
        header["lower"] = _as_blends(old["lower"], old_arrays, arrays, f"{prefix}lower.")
    return header


def _as_blend(header: Header, arrays: Arrays, prefix: str) -> Header:
    """Names a model's candidate and traits, and parts its features from its inputs."""
    model = header["model"]
    method, is_dense = model.pop("method"), model.pop("dense_mass")
    model |= dict.fromkeys(("theta_per_node", "random_ordering"), method == "ess")
    model |= {"hamiltonian": method == "auto" and not is_dense, "soft_floor": is_dense}
    model["widens_outside"] = method == "auto"
    name = {"auto": "deep", "ess": "published", "map": "scaled_vecchia"}[method]
    if is_dense:
        names = (_CANDIDATES_IN_3[part] for part in _CANDIDATES_IN_3 if part in model["parts"])
        name = next(names, "plain")
    header["candidate"] = name

    inputs, outputs, data = (
        model["sizes"]["inputs"],
        model["sizes"]["outputs"],
        f"{prefix}members.0.data.",
    )
    x, mean, var = np.split(arrays[data + "x"], [inputs, inputs + outputs], axis=1)
    arrays |= {data + "x": x, data + "sides": arrays[data + "sides"][:inputs]}
    if mean.size:
        arrays |= {data + "features.mean": mean, data + "features.var": var}
    own = f"{prefix}members.0."
    arrays[own + "noise_inflation"] = arrays[own + "inflation"]
    if own + "validation.rows" in arrays:  # Its variances hold the noise too.
        arrays[own + "validation.axes"] = np.full_like(arrays[own + "validation.rows"], -1)
        arrays[own + "validation.noise"] = np.zeros_like(arrays[own + "validation.var"])
    return {"members": {"0": header}, "weights": [1.0], "results": []}


def _from_version_3(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Writes down which draws predicted, and with which others they shared their work."""
    _spaces_of_version_3(header, arrays, "")
    described, prefix = header, ""
    while described:
        blends = {f"blends.{k}.": own for k, own in described.get("blends", {}).items()}
        for name, blend in (blends or {"": described}).items():
            arrays |= _picks_of_version_3(blend, arrays, prefix + name)
        described, prefix = described.get("lower"), f"{prefix}lower."
    return header, arrays


def _spaces_of_version_3(header: Header, arrays: Arrays, prefix: str) -> None:
    """What was declared of the inputs stood in three arrays."""
    if f"{prefix}declared.integer" in arrays:
        keys = "integer", "period", "bounds"
        each = zip(*(arrays[f"{prefix}declared.{key}"].T.tolist() for key in keys), strict=True)
        header["space"] = {
            str(j): dict(zip(keys[: 2 if np.isnan(own[2][0]) else 3], own, strict=False))
            for j, own in enumerate(each)
        }
    for key, own in header.items():
        if isinstance(own, dict):
            _spaces_of_version_3(own, arrays, f"{prefix}{key}.")


def _picks_of_version_3(blend: Header, arrays: Arrays, prefix: str) -> Arrays:
    """A member of a blend had its weight's share of its draws, in stacks of 8."""
    rows = []
    for k, weight in enumerate(blend["weights"]):
        member, own = blend["members"][str(k)], f"{prefix}members.{k}."
        schedule, count = member["schedule"], len(arrays.get(own + "draws.theta", ()))
        if not count:  # It is a checkpoint.
            return {}
        thin = 1 if weight == 1 else -(-count // (8 * max(1, round(weight * count / 8))))
        by_chain = np.arange(count).reshape(schedule["chains"], -1)[:, ::thin]
        sizes, places = schedule["conditioning"], len(rows) + np.arange(by_chain.size)
        m, teams = sizes.get("prediction_m"), places
        if sizes.get("shared"):
            alike = np.split(places, len(by_chain) if member["model"].get("hamiltonian") else 1)
            stacks = [each for own in alike for each in np.array_split(own, -(-len(own) // 8))]
            teams = np.concatenate([np.full(len(each), each[0]) for each in stacks])
        lenders = teams if m is None or m >= max(arrays[own + "used"].sum(), 64) else places
        for n, draw in enumerate(by_chain.ravel()):
            stream = (n // 2 + 1) * (-1) ** n * (n < len(places) // 2 * 2)
            rows.append((k, draw, stream, teams[n], lenders[n], weight / len(places)))
    *whole, weights = np.transpose(rows)
    names = "members", "draws", "streams", "teams", "lenders"
    outputs = len(arrays[f"{prefix}members.0.inflation"])
    picks = dict(zip(names, np.array(whole, np.int32), strict=True))
    picks |= {"weights": weights, "factors": np.ones((len(rows), outputs))}
    picks["noise_factors"] = picks["calibration"] = np.ones(outputs)
    return {f"{prefix}picks.{name}": array for name, array in picks.items()}


# By the version that each one reads. It returns the next version.
MIGRATIONS: dict[int, Callable[[Header, Arrays], tuple[Header, Arrays]]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}
