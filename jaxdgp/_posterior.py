"""The posterior that users hold: what it answers, and how it goes on and is handed over."""

import io
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxdgp import _export, _workflow
from jaxdgp._common.checks import TableLike, whole
from jaxdgp._common.vocabulary import Missing
from jaxdgp._data.reading import extend_runs
from jaxdgp._fitted import Fitted
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.selection import picking
from jaxdgp._fitting.state import FitState
from jaxdgp._fitting.updates import extend
from jaxdgp._results import diagnostics
from jaxdgp._runtime.devices import Devices, DevicesLike, in_float64, leads
from jaxdgp._runtime.progress import Progress
from jaxdgp._storage import files


class Posterior(Fitted):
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
        if not any(member.schedule.has_chains for member in self._fit.members):
            raise ValueError(
                "method='map' has no chain to resume, and nor has a classifier. Fit a number with "
                "method='auto'."
            )
        longer = self._fit.each_member(
            lambda member: extend.add_sweeps(member, sweeps, recondition, where)
        )
        with Progress(progress and leads()) as bar:
            longer = longer.each_member(lambda member: driver.finish(member, where, bar))
        return Posterior(picking.for_all(longer, where))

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
        last fresh fit, or if the new ones lie far outside the range of the old. A new run that the
        others contradict is set aside, and one that was aside comes back if new runs agree with it.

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
        old, outliers = self._fit.runs, self._fit.options.outliers
        runs = extend_runs(old, x_more, y_more, noise, missing, gradients, outliers)
        with Progress(progress and leads()) as bar:
            return Posterior(_workflow.update(self._fit, runs, sweeps, where, bar))

    @in_float64
    def trim(self, burn: int = 0, thin: int = 1) -> "Posterior":
        """Keeps fewer of the draws, and picks anew the few of them that predict.

        With no arguments it keeps all. That makes a model from an earlier release predict quickly.

        Args:
            burn: How many of each chain's first kept draws to drop.
            thin: One in this many of the rest is kept.

        Returns:
            A posterior with those draws.

        Raises:
            ValueError: If no draw would be left.
        """
        kept = slice(whole(burn, "burn", least=0), None, whole(thin, "thin"))
        fewest = min(len(member.draws[0]) for member in diagnostics.with_chains(self._fit.members))
        if burn >= fewest:
            raise ValueError(f"burn is {burn}, and each chain has {fewest} draws. Give less.")

        def trimmed(member: FitState) -> FitState:
            return replace(member, draws=tuple(draws[kept] or draws for draws in member.draws))

        return Posterior(picking.for_all(self._fit.each_member(trimmed), Devices()))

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
            path: Its ending says what to write. ``.c`` is C99, with a header and a Fortran
                module beside it. ``.py`` needs only NumPy. ``.fmu`` is for FMI 2.
            megabytes: The most that the model's numbers may take. A larger fit gets a smaller
                stand-in, with a warning if that strays from `predict`.

        Returns:
            How closely the code agrees with `predict`, as measured. Print it.

        Raises:
            ValueError: If the ending is another, or the file exists and is no export.
        """
        return _export.export(self, path, bool(noise), megabytes)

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
        from jaxdgp import _report  # It brings Matplotlib, which a fit does not need.

        _report.write(self, path, answers, inputs, seed)

    def __reduce__(self) -> tuple[Callable[[bytes], "Posterior"], tuple[bytes]]:
        file = io.BytesIO()
        files.write(self._fit, file)
        return _from_bytes, (file.getvalue(),)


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
