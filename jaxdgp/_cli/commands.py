"""The commands. Results go to standard output, and all else to standard error."""

import io
import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdgp
from jaxdgp import functions, metrics
from jaxdgp._cli import columns, parser
from jaxdgp._cli.tables import Table
from jaxdgp._draws import storage
from jaxdgp._model.state import replace


def run(arguments: Sequence[str] | None = None) -> int:
    options = parser.build().parse_args(arguments)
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
    storage.require_writable(output)


def _fit(options: Namespace) -> None:
    _check_output(options.output, options.train)
    table = Table(options.train)
    record = columns.for_training(table, options.target, options.inputs)
    inputs, targets = record["inputs"], record["targets"]
    values = table.numbers(inputs + targets)
    x, y = pd.DataFrame(values[:, : len(inputs)], columns=inputs), values[:, len(inputs) :]
    settings = {name: value for name, value in vars(options).items() if name in parser.FIT_OPTIONS}
    y = y[:, 0] if len(targets) == 1 else y
    run = jaxdgp.fit(x, y, progress=not options.quiet, **settings)._run
    posterior = jaxdgp.Posterior(
        replace(run, coding=replace(run.coding, table=record, outputs=tuple(targets)))
    )
    posterior.save(options.output)
    print(f"{posterior}\n  predicts {', '.join(targets)} from {', '.join(inputs)}")


def _predict(options: Namespace) -> None:
    metrics.half_width(options.level)
    if options.output:
        _check_output(options.output, options.model, options.table)
    posterior, table = jaxdgp.load(options.model), Table(options.table)
    coding = posterior._run.coding
    prediction = posterior.predict(table.numbers(columns.for_model(table, coding, False)[0]))
    parts = prediction.mean, prediction.std, *prediction.interval(options.level)
    # A name starts with our own word, so that no spreadsheet takes it for a formula.
    names = [
        word + (f"_{target}" if len(coding.unit) > 1 else "")
        for word in ("mean", "std", "lower", "upper")
        for target in _targets(posterior)
    ]
    text = pd.DataFrame(np.column_stack(parts), columns=names).to_csv(
        index=False, lineterminator="\n"
    )
    if options.output:
        storage.write_whole(options.output, lambda file: file.write(text.encode()))
    else:
        sys.stdout.write(text)


def _targets(posterior: jaxdgp.Posterior) -> list[str]:
    coding = posterior._run.coding
    names = coding.outputs or range(1, len(coding.unit) + 1)
    return [str(name).replace(";", "_").replace("\t", "_") for name in names]


def _scores(y: np.ndarray, mean: np.ndarray, std: np.ndarray, level: float) -> dict[str, float]:
    scores = {"rmse": metrics.rmse(y, mean)} | (
        {"rmspe": metrics.rmspe(y, mean)} if y.all() else {}
    )
    return scores | {
        "crps": metrics.crps(y, mean, std),
        "coverage": metrics.coverage(y, mean, std, level),
    }


def _score(options: Namespace) -> None:
    metrics.half_width(options.level)
    posterior, table = jaxdgp.load(options.model), Table(options.table)
    inputs, targets = columns.for_model(table, posterior._run.coding, True, options.target)
    if len(targets) != len(_targets(posterior)):
        raise ValueError(
            f"The model has {len(_targets(posterior))} targets. Give --target for each."
        )
    x, y = np.split(table.numbers(inputs + targets), [len(inputs)], axis=1)
    prediction = posterior.predict(x)
    mean, std = prediction.mean.reshape(y.shape), prediction.std.reshape(y.shape)
    for k, target in enumerate(_targets(posterior)):
        for name, value in _scores(y[:, k], mean[:, k], std[:, k], options.level).items():
            print(name + (f"_{target}" if len(targets) > 1 else ""), f"{value:.6g}")


def _demo(_: Namespace) -> None:
    x, x_test = functions.latin_hypercube(500, 2, seed=0), functions.latin_hypercube(500, 2, seed=1)
    print(f"The Schaffer function, 500 runs, on the {jaxdgp.backend()} backend")
    print(f"{'':<16}{'RMSE':>9}{'CRPS':>9}{'in 95%':>9}{'seconds':>9}", flush=True)
    for name, settings in (("stationary GP", {"layers": 1, "method": "map"}), ("deep GP", {})):
        began = time.perf_counter()
        prediction = jaxdgp.fit(x, functions.schaffer(x), **settings).predict(x_test)
        s = _scores(functions.schaffer(x_test), prediction.mean, prediction.std, 0.95)
        seconds = time.perf_counter() - began
        print(f"{name:<16}{s['rmse']:>9.4f}{s['crps']:>9.4f}{s['coverage']:>9.1%}{seconds:>9.0f}")
