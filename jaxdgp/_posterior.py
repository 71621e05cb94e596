"""The fitted surrogate as users see it: their units in, their units out."""

import io
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdgp._arrays import require_memory, whole
from jaxdgp._devices import Devices, in_float64
from jaxdgp._draws import derivatives, diagnostics, paths, predict, search, storage
from jaxdgp._draws.diagnostics import Summary
from jaxdgp._draws.run import Run
from jaxdgp._fitting import calibration, driver, onward, progress
from jaxdgp._model.state import replace
from jaxdgp._prediction import Prediction

Size = int | str | None


class Posterior:
    """The kept draws of a fit. It never changes: what continues or trims it returns a new one.

    Make one with `jaxdgp.fit` or `jaxdgp.load`. Where a method takes ``m``, that is how many
    training rows each new point conditions on: by default twice the fit's, and with None all.
    """

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def x(self) -> np.ndarray:
        """The training inputs, (n, d)."""
        return self._run.x.copy()

    @property
    def y(self) -> np.ndarray:
        return self._run.coding.shaped(self._run.y).copy()

    @property
    def draws(self) -> int:
        """How many draws are kept, in all chains together."""
        return len(self._run.pooled)

    @in_float64
    def predict(
        self,
        x_new: Any,
        *,
        m: Size = "auto",
        joint: bool = False,
        noise: bool = True,
        block: int | None = None,
        devices: Any = None,
    ) -> Prediction:
        """The mean and variance at each row of ``x_new``.

        Args:
            joint: Adds ``cov``, the covariance between the points.
            noise: Whether the variance is a new run's, or only that of the function beneath.
            block: With ``joint``, gives the covariance within blocks of this many rows.
            devices: JAX devices to share the rows among.
        """
        run, coding, where = self._run, self._run.coding, Devices.of(devices)
        x, size = coding.new_inputs(x_new), search.size(run, m)
        if not joint:
            if block is not None:
                raise ValueError("block is for joint predictions. Give joint=True with it.")
            mean, var, noise_var = predict.pooled(run, x, size, where)
            return Prediction(coding.means(mean), coding.variances(var + noise * noise_var))
        step = len(x) if block is None else whole(block, "block")
        if step < len(x):
            require_memory(
                len(x) * step * len(coding.unit), "These blocks", "Give a smaller block."
            )
        blocks = [x[start : start + step] for start in range(0, len(x), step)]
        parts = [paths.covariance(run, rows, size, bool(noise), where) for rows in blocks]
        mean = np.concatenate([mean for mean, _ in parts])
        var = np.concatenate([np.diagonal(cov).T for _, cov in parts])
        covs = [coding.variances(cov) for _, cov in parts]
        return Prediction(coding.means(mean), coding.variances(var), covs if block else covs[0])

    @in_float64
    def predict_draws(self, x_new: Any, *, m: Size = "auto", noise: bool = True) -> Prediction:
        """Each draw's mean and variance, on a first axis. Their mixture is what `predict` gives."""
        run, coding = self._run, self._run.coding
        x = coding.new_inputs(x_new)
        floats = 6 * self.draws * len(x) * len(coding.unit)
        require_memory(floats, "The moments of every draw", "Use predict(), or fewer points.")
        parts = list(predict.components(run, x, search.size(run, m), Devices()))
        mean, var, noise_var = np.concatenate(parts, axis=2)
        return Prediction(coding.means(mean), coding.variances(var + noise * noise_var))

    @in_float64
    def quantile(
        self, x_new: Any, q: ArrayLike, *, m: Size = "auto", noise: bool = True
    ) -> np.ndarray:
        """Quantiles of the mixture itself, which is not normal. The axes of ``q`` come first."""
        run, levels = self._run, np.asarray(q, float)
        if not (levels.size and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q is {q!r}. Give probabilities between 0 and 1, such as 0.975.")
        blocks = predict.components(
            run, run.coding.new_inputs(x_new), search.size(run, m), Devices()
        )
        found = [
            [predict.quantile(mean, var + noise * noise_var, level) for level in levels.ravel()]
            for mean, var, noise_var in blocks
        ]
        every = np.concatenate(found, axis=1)
        return run.coding.means(every.reshape(*levels.shape, *every.shape[1:]))

    @in_float64
    def sample(
        self, x_new: Any, draws: int, seed: int = 0, *, m: Size = "auto", noise: bool = True
    ) -> np.ndarray:
        """Joint paths through every layer, one per row, in time linear in the points."""
        run, counts = self._run, (whole(draws, "draws"), whole(seed, "seed", 0))
        x, size = run.coding.new_inputs(x_new), search.size(run, m)
        return run.coding.means(paths.sample(run, x, *counts, size, bool(noise), Devices()))

    @in_float64
    def warp(self, x_new: Any, *, m: Size = "auto") -> np.ndarray:
        """Each draw's mean latent position of each point, in lengthscales: (draws, r, nodes)."""
        run = self._run
        return predict.positions(run, run.coding.new_inputs(x_new), search.size(run, m), Devices())

    @in_float64
    def gradient(self, x_new: Any, *, m: Size = "auto") -> np.ndarray:
        """The gradient of the mean, in units of ``y`` per unit of ``x``: (r, d), or (r, d, q)."""
        run, coding = self._run, self._run.coding
        coded = derivatives.gradient(run, coding.new_inputs(x_new), search.size(run, m), Devices())
        slopes = np.zeros((len(coded), len(coding.span), len(coding.unit)))
        slopes[:, coding.varying] = coded * np.outer(
            coding.sides / coding.span[coding.varying], coding.unit
        )
        return coding.shaped(slopes)

    def as_function(self, *, m: Size = "auto", noise: bool = True) -> Callable[[Any], tuple]:
        """A pure JAX function ``x -> (mean, var)``, for ``jit``, ``vmap``, ``grad`` and NumPyro.

        ``x`` is one point or rows of them. It needs ``jax_enable_x64``, and takes O(n) time for
        each point and draw, so `trim` the draws first if it will be called often.
        """
        return derivatives.as_function(self._run, search.size(self._run, m), bool(noise))

    @in_float64
    def resume(
        self, sweeps: int, *, recondition: bool = False, progress: bool = True, devices: Any = None
    ) -> "Posterior":
        """Runs ``sweeps`` more, and gives exactly what one longer fit would have.

        ``recondition`` first finds new orderings and neighbors in the warped space.
        """
        where = Devices.of(devices)
        return _finished(onward.longer(self._run, sweeps, recondition, where), where, progress)

    @in_float64
    def update(
        self,
        x_more: Any,
        y_more: Any,
        *,
        noise: Any = None,
        sweeps: int | None = None,
        progress: bool = True,
        devices: Any = None,
    ) -> "Posterior":
        """Adds runs, and goes on from the last draws for a sixth of the first fit's sweeps."""
        where = Devices.of(devices)
        run = onward.larger(self._run, x_more, y_more, noise, sweeps, where)
        return _finished(run, where, progress)

    def trim(self, burn: int = 0, thin: int = 1) -> "Posterior":
        """Drops each chain's first ``burn`` kept draws, and keeps every ``thin``-th after them."""
        kept, each = slice(whole(burn, "burn", 0), None, whole(thin, "thin")), self._run.draws
        if burn >= len(each[0]):
            raise ValueError(f"burn is {burn}, and each chain has {len(each[0])} draws. Give less.")
        return Posterior(replace(self._run, draws=tuple(draws[kept] for draws in each)))

    @in_float64
    def summary(self) -> Summary:
        """R-hat and effective sample sizes, with advice in words. Print it."""
        return diagnostics.summarize(self._run)

    @in_float64
    def to_arviz(self) -> Any:
        """The traces that `summary` judges, for ArviZ."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        groups: Any = {"posterior": diagnostics.traces(self._run)}
        # ArviZ takes log_likelihood to be pointwise, and lp to be a total.
        groups["sample_stats"] = {"lp": groups["posterior"].pop("log_likelihood")}
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

    def save(self, path: str | os.PathLike) -> None:
        """Writes one ``.npz`` file, atomically, under exactly this name."""
        storage.save(self._run, path)

    def __reduce__(self) -> tuple:
        return _from_bytes, (storage.to_bytes(self._run),)

    def __repr__(self) -> str:
        return self._run.describe()


def _finished(run: Run, devices: Devices, show: bool) -> Posterior:
    with progress.bar(show, run.schedule.last, run.done) as bar:
        return Posterior(driver.finish(run, devices, bar))


def _from_bytes(contents: bytes) -> Posterior:
    return Posterior(storage.read(io.BytesIO(contents), "The pickle")[0])


def load(path: str | os.PathLike) -> Posterior:
    """Opens a file from `Posterior.save`, or a checkpoint that has reached its kept draws."""
    run = storage.load(path)[0]
    if run.done < run.schedule.last:
        if run.done <= run.schedule.burn or not run.pooled:
            raise ValueError(
                f"{path} is a checkpoint that has kept no draws yet. "
                "Repeat the call to fit that made it, and it will carry on."
            )
        run = replace(run, schedule=replace(run.schedule, sweeps=run.done))
        if calibration.holds_to_the_end(run):
            run = in_float64(calibration.release)(run, Devices())
    return Posterior(run)
