"""The fitted surrogate as users see it: their units in, their units out."""

import functools
import importlib
import io
import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdgp import _export, _workflow
from jaxdgp._common.checks import TableLike, whole
from jaxdgp._common.vocabulary import Missing
from jaxdgp._data import limits
from jaxdgp._data.basis import Basis
from jaxdgp._data.reading import extend_runs
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.failure_model import FailureModel
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.multi_output import MultiOutputFit
from jaxdgp._fitting.selection import correlation, out_of_sample
from jaxdgp._fitting.state import FitState
from jaxdgp._fitting.updates import extend
from jaxdgp._prediction import Prediction, assembly, latent_space
from jaxdgp._prediction.surrogate import Size
from jaxdgp._results import caveats, description, diagnostics
from jaxdgp._results.diagnostics import Summary
from jaxdgp._results.verdict import OutOfSample, Verdict
from jaxdgp._runtime.devices import Devices, DevicesLike, in_float64, leads
from jaxdgp._runtime.progress import Progress
from jaxdgp._storage import files

if TYPE_CHECKING:
    import pandas as pd

_QUICK_POINTS = 10_000  # A prediction of no more points than this needs no progress bar.


class Posterior:
    """The kept draws of a fit. It never changes: what continues or trims it returns a new one.

    Make one with `jaxdgp.fit` or `jaxdgp.load`. In its methods, r is the number of new points and
    d that of the inputs. With q outputs, results gain a last axis of length q. These arguments
    mean the same in every method:

    - ``x_new``: (r, d), in the units of ``x``. Columns that have names are matched by name. A
      ValueError says so if they do not fit, or hold anything but finite numbers and known
      levels. Points far outside the range of the runs get a warning.
    - ``m``: how many training rows each new point conditions on. By default the fit chooses, or
      takes twice the ``m`` that it was given. None is all of them.
    - ``noise``: whether the uncertainty is a new run's, or only that of the function beneath.
    """

    def __init__(self, state: MultiOutputFit | Blend | FitState) -> None:
        self._fit = state if isinstance(state, MultiOutputFit) else MultiOutputFit.of(state)

    @property
    def _state(self) -> FitState:
        """The heaviest member of the first blend."""
        return self._fit.members[0]

    @property
    def x(self) -> np.ndarray:
        """A copy of the training inputs, (n, d). If any level is a word, an array of objects."""
        runs = self._fit.runs
        return runs.inputs.labeled(runs.x)

    @property
    def y(self) -> np.ndarray:
        """A copy of the training responses, (n,) or (n, q), with NaN where a run lacks one."""
        runs = self._fit.runs
        return runs.outputs.shaped(runs.y).copy()

    @property
    def draws(self) -> int:
        """How many draws are kept, in all chains and all the members of a blend.

        If the outputs have several blends, it is the count of the one that keeps most.
        """
        return max(sum(len(each.pooled) for each in blend.members) for blend in self._fit.blends)

    @in_float64
    def predict(
        self,
        x_new: TableLike,
        *,
        m: Size = "auto",
        joint: bool = False,
        noise: bool = True,
        block: int | None = None,
        devices: DevicesLike = None,
        progress: bool = True,
    ) -> Prediction:
        """The mean and variance at each row of ``x_new``.

        Args:
            joint: Adds ``cov``, the covariance between the points.
            block: With ``joint``, gives the covariance within blocks of this many rows.
            devices: JAX devices to share the rows among.
            progress: Whether a long prediction shows a bar, in a terminal or a notebook.

        Returns:
            A `Prediction`, whose ``mean`` and ``var`` are (r,).

        Raises:
            ValueError: If a joint covariance would not fit in memory.

        Example:
            >>> prediction = posterior.predict([0.25, 0.5])
            >>> low, high = prediction.interval(0.95)
        """
        predictor = self._fit.predictor.with_size(m)
        x = predictor.read(x_new)
        if joint:
            return assembly.joint(predictor, x, block, bool(noise), Devices.of(devices))
        if block is not None:
            raise ValueError("block is for joint predictions. Give joint=True with it.")
        with Progress(progress and len(x) > _QUICK_POINTS and leads(), fleeting=True) as bar:
            mean, var = predictor.moments(x, noise, Devices.of(devices), bar)
        return assembly.from_moments(predictor, mean, var)

    @in_float64
    def predict_mean(
        self, x_new: TableLike, *, m: Size = "auto", noise: bool = True, devices: DevicesLike = None
    ) -> np.ndarray:
        """The mean that `predict` gives. It is quicker where that needs no variance.

        Args:
            devices: JAX devices to share the rows among.

        Returns:
            (r,), in the units of ``y``.

        Example:
            >>> posterior.predict_mean([0.25, 0.5]).shape
            (2,)
        """
        predictor = self._fit.predictor.with_size(m)
        mean = predictor.mean(predictor.read(x_new), bool(noise), Devices.of(devices))
        return predictor.outputs.shaped(limits.clip(mean, predictor.outputs.limits))

    def failure_probability(self, x_new: TableLike) -> np.ndarray:
        """The chance that a run would fail, as learned from those that had no response.

        Returns:
            (r,). It is zero if no run has failed.

        Raises:
            ValueError: If runs failed and their inputs are unknown, as in an old file.
        """
        runs = self._fit.runs
        x = self._fit.predictor.read(x_new)
        if runs.failed and self._failures is None:
            raise ValueError(
                f"{len(runs.failed):,} runs failed, and the fit does not have their inputs. Fit "
                "the table afresh, with those filled in."
            )
        return np.zeros(len(x)) if self._failures is None else self._failures(x)

    @functools.cached_property
    def _failures(self) -> FailureModel | None:
        return FailureModel.of(self._fit.runs)

    @in_float64
    def predict_draws(
        self, x_new: TableLike, *, m: Size = "auto", noise: bool = True
    ) -> Prediction:
        """Each draw's mean and variance. Their even mixture is what `predict` gives.

        A blend deals the rows out among its members by weight, so that some draws repeat.

        Returns:
            A `Prediction`, whose ``mean`` and ``var`` are (draws, r).

        Raises:
            ValueError: If that would not fit in memory.
        """
        predictor = self._fit.predictor.with_size(m)
        each = predictor.each_draw(predictor.read(x_new), noise, self.draws)
        return assembly.from_moments(predictor, *each)

    @in_float64
    def quantile(
        self, x_new: TableLike, q: ArrayLike, *, m: Size = "auto", noise: bool = True
    ) -> np.ndarray:
        """Quantiles of the mixture itself, which is not normal.

        Args:
            q: One probability, or an array of them.

        Returns:
            An array with the axes of ``q``, followed by r.

        Raises:
            ValueError: If a probability is not between 0 and 1.
        """
        levels = np.asarray(q, float)
        if not (levels.size and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q is {q!r}. Give probabilities between 0 and 1, such as 0.975.")
        predictor = self._fit.predictor.with_size(m)
        found = predictor.quantiles(predictor.read(x_new), levels.ravel(), noise)
        found = limits.clip(found, predictor.outputs.limits)
        return predictor.outputs.shaped(found.reshape(*levels.shape, *found.shape[1:]))

    @in_float64
    def sample(
        self, x_new: TableLike, draws: int, seed: int = 0, *, m: Size = "auto", noise: bool = True
    ) -> np.ndarray:
        """Random paths of the response over the points, in time linear in their number.

        The outputs' deviations go together as their errors did in the runs that were held out, or
        else through the basis functions that they share.

        Args:
            draws: How many paths to draw.
            seed: The same seed gives the same paths.

        Returns:
            (draws, r), with a path in each row.

        Raises:
            ValueError: If that would not fit in memory.
        """
        predictor = self._fit.predictor.with_size(m)
        count, seed = whole(draws, "draws"), whole(seed, "seed", least=0)
        found = predictor.paths(predictor.read(x_new), count, seed, bool(noise), self._mixing)
        return predictor.outputs.shaped(limits.clip(found, predictor.outputs.limits))

    @functools.cached_property
    def _mixing(self) -> np.ndarray | None:
        """The root of the correlation of the models' errors, if there are several.

        Basis functions tie the outputs already, and each output's variance is calibrated for that.
        """
        if self._fit.spans[-1][-1] == 0 or isinstance(self._fit.basis, Basis):
            return None
        surprise = out_of_sample.of_components(self._fit, Devices())
        return correlation.root(correlation.estimate(surprise).matrix)

    @in_float64
    def warp(self, x_new: TableLike, *, m: Size = "auto") -> np.ndarray:
        """Where the outer GP sees each point, in lengthscales. Of several models, the first.

        Returns:
            (draws, r, nodes), each draw's mean latent position of each point.
        """
        predictor = self._fit.predictor.with_size(m)
        surrogate, x = next(predictor.mixtures[0].coded(predictor.query(predictor.read(x_new))))
        nodes = self._state.options.nodes or surrogate.inputs.width
        positions = latent_space.positions(surrogate, x, nodes, Devices())
        return positions[np.arange(self.draws) % len(positions)]

    @in_float64
    def gradient(self, x_new: TableLike, *, m: Size = "auto") -> np.ndarray:
        """The gradient of the predicted mean.

        Returns:
            (r, d), in units of ``y`` per unit of each input. It is zero for a category.
        """
        predictor = self._fit.predictor.with_size(m)
        x, ends = predictor.read(x_new), predictor.outputs.limits
        found = predictor.gradient(x)
        if not np.isnan(ends).all():  # The prediction is flat where it is clipped.
            mean, _ = predictor.moments(x, noisy=True)
            found *= (limits.clip(mean, ends) == mean)[:, None]
        return predictor.outputs.shaped(found)

    def as_function(
        self, *, m: Size = "auto", noise: bool = True
    ) -> Callable[[jax.typing.ArrayLike], tuple[jax.Array, jax.Array]]:
        """The prediction as a pure JAX function, for ``jit``, ``vmap``, ``grad`` and NumPyro.

        Each point takes O(n) time, and the function holds O(n) numbers for each draw. A level that
        is a word is given as its place in sorted order, from 0, and an unknown level gives NaN.

        Returns:
            A function from one point, (d,), or rows of them, to their mean and variance. It raises
            a ValueError unless ``jax_enable_x64`` is on.
        """
        return self._fit.predictor.with_size(m).as_function(bool(noise))

    @in_float64
    def resume(
        self,
        sweeps: int,
        *,
        recondition: bool = False,
        progress: bool = True,
        devices: DevicesLike = None,
    ) -> "Posterior":
        """Runs the chains further, and gives exactly what one longer fit would have.

        Args:
            sweeps: How many more sweeps each chain takes.
            recondition: First finds new orderings and neighbors in the warped space.
            progress, devices: As for `jaxdgp.fit`.

        Returns:
            A posterior with the old draws and the new ones.

        Raises:
            ValueError: For ``method="map"``, which has no chain.
        """
        where = Devices.of(devices)
        longer = self._fit.each_member(
            lambda member: extend.add_sweeps(member, sweeps, recondition, where)
        )
        with Progress(progress and leads()) as bar:
            return Posterior(longer.each_member(lambda member: driver.finish(member, where, bar)))

    @in_float64
    def update(
        self,
        x_more: TableLike,
        y_more: TableLike,
        *,
        noise: TableLike | None = None,
        gradients: TableLike | None = None,
        missing: Missing = "raise",
        sweeps: int | None = None,
        progress: bool = True,
        devices: DevicesLike = None,
    ) -> "Posterior":
        """Adds runs, and goes on from the last draws.

        It fits afresh, with the first fit's options, once the runs have grown by half since the
        last fresh fit, or if the new ones lie far outside the range of the old. A new run that is
        far from its prediction is added too, and named in a warning.

        Args:
            x_more: (k, d), the inputs of the new runs.
            y_more: (k,) or (k, q), their responses.
            noise: Their noise variances, if the fit had known noise.
            gradients: Their derivatives, as for `jaxdgp.fit`. Without them, these runs have none.
            missing: As for `jaxdgp.fit`.
            sweeps: How far the chains go on. By default, a sixth of the first fit's sweeps.
            progress, devices: As for `jaxdgp.fit`.

        Returns:
            A posterior of all the runs.

        Raises:
            ValueError: If the new runs do not have the old ones' columns.

        Example:
            >>> len(posterior.update([0.33], [0.917]).x)
            21
        """
        where = Devices.of(devices)
        runs = extend_runs(self._fit.runs, x_more, y_more, noise, missing, gradients)
        with Progress(progress and leads()) as bar:
            return Posterior(_workflow.update(self._fit, runs, sweeps, where, bar))

    def trim(self, burn: int = 0, thin: int = 1) -> "Posterior":
        """Keeps fewer of the draws, which makes predictions quicker.

        Args:
            burn: How many of each chain's first kept draws to drop.
            thin: One in this many of the rest is kept.

        Returns:
            A posterior with those draws.

        Raises:
            ValueError: If no draw would be left.
        """
        kept = slice(whole(burn, "burn", least=0), None, whole(thin, "thin"))
        fewest = min(len(member.draws[0]) for member in self._fit.members)
        if burn >= fewest:
            raise ValueError(f"burn is {burn}, and each chain has {fewest} draws. Give less.")

        def trimmed(member: FitState) -> FitState:
            return replace(member, draws=tuple(draws[kept] for draws in member.draws))

        return Posterior(self._fit.each_member(trimmed))

    @in_float64
    def validate(self) -> Verdict:
        """Says how well the fit predicts runs that it has not seen. No test set is needed.

        A default fit has already made these predictions. For any other they are made now.

        Returns:
            Scores and the predictions behind them. Print it for a verdict in words.

        Example:
            >>> posterior.validate().grade
            'very good'
        """
        return Verdict(*self._unseen)

    @functools.cached_property
    def _unseen(self) -> tuple[OutOfSample, list[str]]:
        return out_of_sample.of_table(self._fit, Devices()), caveats.of(self._fit)

    def candidates(self) -> "pd.DataFrame":
        """The models that the fit tried: those that it finished, best first, then the others.

        Returns:
            A row for each, with its ``score``, ``weight`` and ``seconds``. The score is its CRPS on
            unseen runs over the response's standard deviation, or NaN if it was not judged. With
            several blends, the column ``blend`` numbers them. An old file has no rows.
        """
        return description.candidates(self._fit)

    @in_float64
    def summary(self) -> Summary:
        """Checks whether the chains agree.

        Returns:
            R-hat and effective sample sizes, with advice in words. Print it.
        """
        return diagnostics.summarize(self._fit.members)

    @in_float64
    def to_arviz(self) -> Any:
        """The traces that `summary` judges.

        Returns:
            ArviZ's inference data.

        Raises:
            ImportError: If ArviZ is not installed.
        """
        traces = diagnostics.of_members(self._fit.members)
        # ArviZ takes log_likelihood to be pointwise, and lp to be a total.
        total = sum(traces.pop(name) for name in list(traces) if name.startswith("log_likelihood"))
        return diagnostics.to_arviz(traces, {"lp": total})

    def save(self, path: str | os.PathLike) -> None:
        """Writes one ``.npz`` file, atomically. It holds the training data too.

        Args:
            path: The file's exact name. No suffix is added.

        Raises:
            ValueError: If its folder is missing, if it is read-only, or if it holds anything but a
                model.
        """
        files.save(self._fit, path)

    @in_float64
    def export(
        self, path: str | os.PathLike, *, noise: bool = True, megabytes: float = 50
    ) -> _export.Export:
        """Writes the prediction as code that runs without JAX. It holds the runs' information.

        Args:
            path: Its ending says what to write. ``.c`` is C99, with a header beside it. ``.py``
                needs only NumPy. ``.fmu`` is for FMI 2.
            megabytes: The most that the model's numbers may take. A larger fit gets a smaller
                stand-in, with a warning if that strays from `predict`.

        Returns:
            How closely the code agrees with `predict`, as measured. Print it.

        Raises:
            ValueError: If the ending is another, or the file exists and is no export.
        """
        return _export.export(self._subject(), path, bool(noise), megabytes)

    def _subject(self) -> _export.Subject:
        return _export.Subject(self._fit, self._failures, self.validate)

    def report(
        self, path: str | os.PathLike, *answers: Any, inputs: Any = None, seed: int = 0
    ) -> None:
        """Writes one web page with the verdict, an explorer and pictures. It needs no network.

        Args:
            answers: Results of `jaxdgp.analysis`, such as an optimum. Each becomes a section.
            inputs: How the inputs vary on the page, as for `jaxdgp.analysis.sobol`.

        Raises:
            ValueError: If the file exists and is no report, or an answer is of another kind.
        """
        # The report is built on this class, and so cannot be imported with it.
        importlib.import_module("jaxdgp._report").write(self, path, answers, inputs, seed)

    def __reduce__(self) -> tuple[Callable[[bytes], "Posterior"], tuple[bytes]]:
        file = io.BytesIO()
        files.write(self._fit, file)
        return _from_bytes, (file.getvalue(),)

    def __repr__(self) -> str:
        return description.describe(self._fit)


def load(path: str | os.PathLike) -> Posterior:
    """Opens a file from `Posterior.save`, or a checkpoint that has reached its kept draws.

    Args:
        path: The file, from this or any earlier release.

    Returns:
        The posterior that it holds.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is damaged, is not ours, or is from a later release.
    """
    saved = files.load(path).fit
    if len(saved.members) > 1 or not saved.is_one_model:
        return Posterior(saved)
    (state,) = saved.members
    if state.done < state.schedule.last:
        if state.done <= state.schedule.burn or not state.pooled:
            raise ValueError(
                f"{path} is a checkpoint that has kept no draws yet. "
                "Repeat the call to fit that made it, and it will carry on."
            )
        state = in_float64(driver.validated)(state.with_schedule(sweeps=state.done), Devices())
    return Posterior(saved.each_member(lambda _: replace(state, score_to_beat=None)))


def _from_bytes(contents: bytes) -> Posterior:
    """Pickles name this function, so it must stay in this module."""
    return Posterior(files.read(io.BytesIO(contents), "The pickle").fit)
