"""The commands that fit a model to a table, or apply one to it."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jaxdgp
from jaxdgp import functions, metrics
from jaxdgp._cli import columns, matching, output, questions
from jaxdgp._cli.columns import Training
from jaxdgp._cli.fit_options import FIT_OPTIONS
from jaxdgp._cli.tables import Table
from jaxdgp._common.checks import warn
from jaxdgp._data import failures, patterns
from jaxdgp._fitted import fit_of
from jaxdgp._fitting.options import check
from jaxdgp._storage import files

_MOST_NAMED = 40


def fit(options: Namespace, table: Table, training: Training) -> None:
    settings = {name: value for name, value in vars(options).items() if name in FIT_OPTIONS}
    for name in settings.keys() & {"start", "lower"}:
        settings[name] = jaxdgp.load(settings[name])
    for name in training.x.columns if "lower" in settings else ():
        matching.require_unit(settings["lower"], name, table.columns[name].unit, table.path)
    if "priors" in settings:
        settings["priors"] = dict(settings["priors"])
    for name in settings.keys() & {"integer", "log"}:
        settings[name] = table.find_all(settings[name])
    for name in settings.keys() & {"periodic", "bounds", "steps", "only_if"}:
        settings[name] = {table.find(column): own for column, own in settings[name]}
    for name in set(training.x.columns) - set(training.categories):
        if patterns.is_seed(name, training.x[name].to_numpy()):  # It was asked for.
            settings["integer"] = [*settings.get("integer", ()), name]
    if "limits" in settings:  # A range with no name is that of every response.
        pairs = settings["limits"]
        settings["limits"] = {
            each: ends for name, ends in pairs for each in ([name] if name else training.y.columns)
        }
    check(settings)
    print(columns.summary(table, training), end="\n\n", flush=True)
    x, y = training.x, training.y
    posterior = jaxdgp.fit(
        x,
        y.iloc[:, 0] if y.shape[1] == 1 else y,
        categorical=training.categories,
        missing="drop" if columns.failed_runs(y).any() else options.missing,
        noise=training.noise,
        gradients=training.gradients,
        progress=not options.quiet,
        **settings,
    )
    files.save(fit_of(posterior).with_notes(matching.notes(table, training)), options.output)
    targets = ", ".join(y.columns) if y.shape[1] <= _MOST_NAMED else f"{y.shape[1]:,} responses"
    print(f"{posterior}\n  predicts {targets} from {', '.join(x.columns)}")
    judge(posterior)


def judge(posterior: jaxdgp.Posterior) -> None:
    """The model is saved by now, so a verdict that cannot be reached fails nothing."""
    try:
        print(f"\n{posterior.validate()}")
    except (ValueError, FloatingPointError) as error:
        warn(f"The fit could not be validated. {error}")


def runs_of(
    table: Table, posterior: jaxdgp.Posterior, options: Namespace
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table's inputs and responses, in the model's order and under its names."""
    inputs, targets = matching.for_model(table, posterior, scored=True, targets=options.target)
    outputs = fit_of(posterior).outputs
    if len(targets) != len(outputs.given):
        raise ValueError(f"The model has {len(outputs.given)} targets. Give --target for each.")
    done = columns.finished(table, {*inputs, *targets})
    y = columns.responses(table, targets, options.missing, done).set_axis([*outputs.given], axis=1)
    numbers = outputs.read(y, len(y), table.path, gaps=True)
    y = pd.DataFrame(numbers, index=y.index, columns=pd.Index(outputs.titles))
    if fit_of(posterior).options.outliers == "set_aside":
        y.iloc[:] = failures.without_codes(y, y.to_numpy(), fit_of(posterior).runs.y)
    return matching.points(table, posterior, inputs, spared=columns.failed_runs(y)), y


def predict(options: Namespace, table: Table) -> None:
    """An empty row of the table gets an empty row of results."""
    posterior = jaxdgp.load(options.model)
    chosen = matching.for_model(table, posterior, scored=False)
    filled = table.filled_rows
    x = matching.points(table, posterior, chosen.inputs, spared=~filled)
    prediction = posterior.predict(x.loc[filled])
    found = np.column_stack([prediction.mean, prediction.std, *prediction.interval(options.level)])
    if options.failure:
        found = np.column_stack([found, posterior.failure_probability(x.loc[filled])])
    values = np.full((len(x), found.shape[1]), np.nan)
    values[filled] = found
    words = "mean", "std", "lower", "upper"
    names = [word + suffix for word in words for suffix in _suffixes(posterior)]
    names += ["failure_probability"] * options.failure
    own = _own_columns(table, x.set_axis(chosen.inputs, axis=1)) if options.with_inputs else {}
    own = {f"{name} (given)" if name in names else name: cells for name, cells in own.items()}
    output.write_table(options.output, [*own.items(), *zip(names, values.T, strict=True)])


def _own_columns(table: Table, x: pd.DataFrame) -> dict[str, Any]:
    """The inputs as they were understood, and the other columns as they were written."""
    found = {
        name: x[name].to_numpy() if name in x else table.words(name, spared=True)
        for name in table.names
    }
    return found if table.index is None else {"index": table.index} | found


def _suffixes(posterior: jaxdgp.Posterior) -> list[str]:
    """What follows a result's name, to say which of several outputs it is for."""
    outputs = fit_of(posterior).outputs
    if len(outputs) == 1:
        return [""]
    names = outputs.names or range(1, len(outputs) + 1)
    return [f"_{name}".replace(";", "_").replace("\t", "_") for name in names]


def _scores(
    y: np.ndarray, prediction: jaxdgp.Prediction, k: int, level: float, is_chance: bool = False
) -> dict[str, float]:
    low, high = prediction.interval(level)
    each = y, prediction.mean, prediction.std, low, high
    y, mean, std, low, high = (values.reshape(len(y), -1)[:, k] for values in each)
    y, mean, std, low, high = (each[~np.isnan(y)] for each in (y, mean, std, low, high))
    if is_chance:
        return {
            "log_loss": metrics.log_loss(y, mean),
            "accuracy": float(np.mean((mean > 0.5) == y)),
        }
    scores = {"rmse": metrics.rmse(y, mean)}
    if y.all():
        scores["rmspe"] = metrics.rmspe(y, mean)
    scores["crps"] = metrics.crps(y, mean, std)
    scores["coverage"] = float(np.mean((low <= y) & (y <= high)))
    return scores


def score(options: Namespace, table: Table) -> None:
    posterior = jaxdgp.load(options.model)
    table.keep_rows(table.filled_rows)
    x, frame = runs_of(table, posterior, options)
    failures.warn_of_gaps(frame, frame.to_numpy())
    ran = ~columns.failed_runs(frame)
    prediction, y = posterior.predict(x.loc[ran]), frame.to_numpy()[ran]
    for k, suffix in enumerate(_suffixes(posterior)):
        is_chance = fit_of(posterior).outputs.is_chance[k]
        for name, value in _scores(y, prediction, k, options.level, is_chance).items():
            print(name + suffix, f"{value:.6g}")


def demo(options: Namespace) -> None:
    x = functions.latin_hypercube(500, 2, seed=0)
    x_test = functions.latin_hypercube(500, 2, seed=1)
    print(f"The Schaffer function, 500 runs, on the {jaxdgp.backend()} backend")
    print(f"{'':<16}{'RMSE':>9}{'CRPS':>9}{'in 95%':>9}{'seconds':>9}", flush=True)
    posteriors = {}
    for name, settings in (("stationary GP", {"layers": 1, "method": "map"}), ("default fit", {})):
        began = time.perf_counter()
        posteriors[name] = jaxdgp.fit(x, functions.schaffer(x), **settings)
        prediction = posteriors[name].predict(x_test)
        s = _scores(functions.schaffer(x_test), prediction, 0, 0.95)
        seconds = time.perf_counter() - began
        print(f"{name:<16}{s['rmse']:>9.4f}{s['crps']:>9.4f}{s['coverage']:>9.1%}{seconds:>9.0f}")
    questions.write_report(posteriors["default fit"], options.output)
