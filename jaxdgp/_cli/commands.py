"""The commands. Results go to standard output, and all else to standard error."""

import io
import os
import sys
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdgp
from jaxdgp import _interface, functions, metrics
from jaxdgp._cli import columns, parser
from jaxdgp._cli.tables import Table
from jaxdgp._storage import atomic


def run(options: Namespace) -> int:
    """Runs the command that was parsed, and returns its exit status."""
    command = {"fit": _fit, "predict": _predict, "score": _score, "demo": _demo}[options.command]
    if isinstance(sys.stdout, io.TextIOWrapper):  # A column's name may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            command(options)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _say(f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, FloatingPointError, MemoryError) as error:
        _say(error)
        return 1
    return 0


def _say(message: Any) -> None:
    print("jaxdgp:", *str(message).split(), file=sys.stderr)


def _check_output(output: str, *inputs: str) -> None:
    if any(Path(output).resolve() == Path(path).resolve() for path in inputs):
        raise ValueError(f"{output} is also an input, and would be lost. Give another name.")
    atomic.require_writable(output)


def _fit(options: Namespace) -> None:
    _check_output(options.output, options.train)
    table = Table(options.train)
    noise = options.noise and table.find(options.noise)
    inputs, targets = columns.for_training(table, options.target, options.inputs, noise)
    names = inputs + targets + [noise] * bool(noise)
    runs = pd.DataFrame(table.numbers(names), columns=names)
    settings = {name: value for name, value in vars(options).items() if name in parser.FIT_OPTIONS}
    if "start" in settings:
        settings["start"] = jaxdgp.load(settings["start"])
    if "priors" in settings:
        settings["priors"] = dict(settings["priors"])
    posterior = jaxdgp.fit(
        runs[inputs],
        runs[targets[0]] if len(targets) == 1 else runs[targets],
        noise=runs[noise] if noise else None,
        progress=not options.quiet,
        **settings,
    )
    _interface.with_table_notes(posterior, columns.notes(table)).save(options.output)
    print(f"{posterior}\n  predicts {', '.join(targets)} from {', '.join(inputs)}")


def _predict(options: Namespace) -> None:
    metrics.half_width(options.level)
    if options.output:
        _check_output(options.output, options.model, options.table)
    posterior = jaxdgp.load(options.model)
    table = Table(options.table)
    chosen = columns.for_model(table, posterior, scored=False)
    prediction = posterior.predict(table.numbers(chosen.inputs))
    values = np.column_stack([prediction.mean, prediction.std, *prediction.interval(options.level)])
    # A name starts with our own word, so that no spreadsheet takes it for a formula.
    words = "mean", "std", "lower", "upper"
    names = [word + suffix for word in words for suffix in _suffixes(posterior)]
    text = pd.DataFrame(values, columns=names).to_csv(index=False, lineterminator="\n")
    if options.output:
        atomic.write_whole(options.output, lambda file: file.write(text.encode()))
    else:
        sys.stdout.write(text)


def _suffixes(posterior: jaxdgp.Posterior) -> list[str]:
    """What follows a result's name, to say which of several outputs it is for."""
    outputs = _interface.outputs(posterior)
    if len(outputs) == 1:
        return [""]
    names = outputs.names or range(1, len(outputs) + 1)
    return [f"_{name}".replace(";", "_").replace("\t", "_") for name in names]


def _scores(y: np.ndarray, prediction: jaxdgp.Prediction, k: int, level: float) -> dict[str, float]:
    """Those of output ``k``."""
    low, high = prediction.interval(level)
    each = y, prediction.mean, prediction.std, low, high
    y, mean, std, low, high = (values.reshape(len(y), -1)[:, k] for values in each)
    scores = {"rmse": metrics.rmse(y, mean)}
    if y.all():
        scores["rmspe"] = metrics.rmspe(y, mean)
    scores["crps"] = metrics.crps(y, mean, std)
    scores["coverage"] = float(np.mean((low <= y) & (y <= high)))
    return scores


def _score(options: Namespace) -> None:
    metrics.half_width(options.level)
    posterior = jaxdgp.load(options.model)
    table = Table(options.table)
    inputs, targets = columns.for_model(table, posterior, scored=True, targets=options.target)
    suffixes = _suffixes(posterior)
    if len(targets) != len(suffixes):
        raise ValueError(f"The model has {len(suffixes)} targets. Give --target for each.")
    x, y = np.split(table.numbers(inputs + targets), [len(inputs)], axis=1)
    prediction = posterior.predict(x)
    for k, suffix in enumerate(suffixes):
        for name, value in _scores(y, prediction, k, options.level).items():
            print(name + suffix, f"{value:.6g}")


def _demo(_: Namespace) -> None:
    x = functions.latin_hypercube(500, 2, seed=0)
    x_test = functions.latin_hypercube(500, 2, seed=1)
    print(f"The Schaffer function, 500 runs, on the {jaxdgp.backend()} backend")
    print(f"{'':<16}{'RMSE':>9}{'CRPS':>9}{'in 95%':>9}{'seconds':>9}", flush=True)
    for name, settings in (("stationary GP", {"layers": 1, "method": "map"}), ("default fit", {})):
        began = time.perf_counter()
        prediction = jaxdgp.fit(x, functions.schaffer(x), **settings).predict(x_test)
        s = _scores(functions.schaffer(x_test), prediction, 0, 0.95)
        seconds = time.perf_counter() - began
        print(f"{name:<16}{s['rmse']:>9.4f}{s['crps']:>9.4f}{s['coverage']:>9.1%}{seconds:>9.0f}")
