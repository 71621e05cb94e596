"""What a posterior answers: the user's units in, and the user's units out."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.core import Tracer
from numpy.typing import ArrayLike

from jaxdgp._common.checks import TableLike, whole
from jaxdgp._data import limits
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import out_of_sample
from jaxdgp._fitting.state import FitState
from jaxdgp._prediction import draws, paths
from jaxdgp._prediction.member import Size
from jaxdgp._prediction.predictor import Predictor
from jaxdgp._prediction.result import Prediction, even_mixture, ratio, within_limits
from jaxdgp._results import caveats, description, diagnostics, parameters, summary
from jaxdgp._results.summary import Summary
from jaxdgp._results.verdict import OutOfSample, Verdict
from jaxdgp._runtime.devices import Devices, DevicesLike, in_float64, leads
from jaxdgp._runtime.progress import Progress

if TYPE_CHECKING:
    import pandas as pd

_QUICK_POINTS = 10_000  # A prediction of no more points than this needs no progress bar.


class Fitted:
    """The part of a `jaxdgp.Posterior` that answers. Its arguments are explained there."""

    def __init__(self, state: Fit | Blend | FitState) -> None:
        self._fit = state if isinstance(state, Fit) else Fit.of(state)

    @property
    def _state(self) -> FitState:
        """The heaviest member of the first blend."""
        return self._fit.members[0]

    @property
    def x(self) -> np.ndarray:
        """A copy of the training inputs, (n, d), with NaN for those that do not apply.

        If any level is a word, it is an array of objects.
        """
        runs = self._fit.runs
        return runs.inputs.labeled(runs.x)

    @property
    def y(self) -> np.ndarray:
        """A copy of the training responses, (n,) or (n, q), with NaN where a run lacks one."""
        runs = self._fit.runs
        return runs.outputs.shaped(runs.y).copy()

    @property
    def space(self) -> dict[str, Any]:
        """What the inputs are, as the keywords of `jaxdgp.fit` that declare it."""
        return self._fit.runs.inputs.space.keywords()

    @property
    def draws(self) -> int:
        """How many draws are kept, in all chains and all the members of a blend.

        If the outputs have several blends, it is the count of the one that keeps most.
        """
        return max(blend.draws for blend in self._fit.blends)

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
        surrogate = self._fit.surrogate_with(m).on(Devices.of(devices))
        x = surrogate.read(x_new)
        if joint:
            return paths.together(surrogate, x, bool(noise), block)
        if block is not None:
            raise ValueError("block is for joint predictions. Give joint=True with it.")
        if not (progress and len(x) > _QUICK_POINTS and leads()):
            return surrogate.predict(x, noise)
        with Progress(True, fleeting=True) as bar:
            return surrogate.predict(x, noise, bar)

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
        surrogate = self._fit.surrogate_with(m).on(Devices.of(devices))
        return surrogate.outputs.shaped(surrogate.mean(surrogate.read(x_new), noise))

    def chances(self, x_new: TableLike, output: int | str | None = None) -> "pd.DataFrame":
        """The chance of each label that an output may have, or of False and of True.

        Args:
            output: Its name, if the fit has several outputs.

        Returns:
            A row for each point, which adds up to one, and a column for each label.

        Raises:
            ValueError: If that output is a number.
        """
        import pandas as pd

        outputs, surrogate = self._fit.outputs, self._fit.surrogate
        if output is None and [*map(len, outputs.labeled.values())] == [len(outputs)]:
            (output,) = outputs.labeled
        places = outputs.labeled.get(str(output)) or {True: outputs.chosen(output)}
        if not outputs.is_chance[own := [*places.values()]].all():
            raise ValueError(
                f"{outputs.titles[own[0]]} is a number, and has no labels. Use predict."
            )
        found = surrogate.only(own).mean(surrogate.read(x_new), noisy=True).clip(1e-300)
        if len(own) == 1:
            return pd.DataFrame({False: 1 - found[:, 0], True: found[:, 0]})
        return pd.DataFrame(found / found.sum(axis=1, keepdims=True), columns=pd.Index(places))

    def failure_probability(self, x_new: TableLike) -> np.ndarray:
        """The chance that a run would fail, as learned from those that had no response.

        Returns:
            (r,). It is zero if no run has failed.

        Raises:
            ValueError: If runs failed and their inputs are unknown, as in an old file.
        """
        runs, failures = self._fit.runs, self._fit.failures
        x = self._fit.surrogate.read(x_new)
        if runs.failed and failures is None:
            raise ValueError(
                f"{len(runs.failed):,} runs failed, and the fit does not have their inputs. Fit "
                "the table afresh, with those filled in."
            )
        return np.zeros(len(x)) if failures is None else failures(x)

    @in_float64
    def predict_draws(
        self, x_new: TableLike, *, m: Size = "auto", noise: bool = True
    ) -> Prediction:
        """Each kept draw's mean and variance. Their even mixture is what `predict` gives.

        A blend deals the rows out among its members by weight, so that some draws repeat. All are
        then shifted and stretched alike, by the little that the few draws of `predict` stray.

        Returns:
            A `Prediction`, whose ``mean`` and ``var`` are (draws, r).

        Raises:
            ValueError: If that would not fit in memory.
        """
        fit, surrogate = self._fit, self._fit.surrogate_with(m)
        x = surrogate.read(x_new)
        surrogate.require(self.draws * len(x), "The moments of every draw")
        each_blend = [
            draws.dealt(blend.picked(m).members, blend.weights, x, bool(noise), self.draws)
            for blend in fit.blends
        ]
        means, variances = np.concatenate(each_blend, axis=3)
        means, variances = fit.basis.mean(means), fit.basis.variance(variances)
        (center, total), (mean, var) = even_mixture(means, variances), surrogate.moments(x, noise)
        stretch = ratio(var, total)
        return within_limits(
            fit.outputs, mean + stretch**0.5 * (means - center), stretch * variances
        )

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
        surrogate = self._fit.surrogate_with(m)
        found = surrogate.quantiles(surrogate.read(x_new), levels.ravel(), noise)
        found = limits.clip(found, surrogate.outputs.limits)
        return surrogate.outputs.shaped(found.reshape(*levels.shape, *found.shape[1:]))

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
        surrogate = self._fit.surrogate_with(m)
        count, seed = whole(draws, "draws"), whole(seed, "seed", least=0)
        found = paths.sample(
            surrogate, surrogate.read(x_new), count, seed, bool(noise), self._mixing
        )
        return surrogate.outputs.shaped(found)

    @functools.cached_property
    def _mixing(self) -> np.ndarray | None:
        return out_of_sample.mixing(self._fit)

    def warp(self, x_new: TableLike, *, m: Size = "auto") -> Any:
        """Where the outer GP sees each point, in lengthscales. Of several models, the first.

        Under ``jit``, ``grad`` and ``vmap``, it takes its points as `as_function` does.

        Returns:
            (draws, r, nodes), each draw's mean latent position of each point.
        """
        member, surrogate = self._state.member.with_size(m), self._fit.surrogate
        if any(isinstance(each, Tracer) for each in jax.tree.leaves(x_new)):
            x = surrogate.predictor.checked(x_new).reshape(-1, len(surrogate.inputs))
            cube = member.encoder.points(x, surrogate.predictor.lower_moments(x, None))
        else:
            cube = member.cube_points(surrogate.read(x_new))
        found = draws.positions(member, cube, self._state.options.nodes or member.runs.inputs.width)
        return found[np.arange(self.draws) % len(found)]

    def gradient(self, x_new: TableLike, *, m: Size = "auto") -> np.ndarray:
        """The gradient of the predicted mean.

        Returns:
            (r, d), in units of ``y`` per unit of each input. It is zero for a category.
        """
        surrogate = self._fit.surrogate_with(m)
        return surrogate.outputs.shaped(surrogate.gradient(surrogate.read(x_new)))

    def as_function(self, *, m: Size = "auto", noise: bool = True) -> Predictor:
        """The prediction as a pure JAX function, for ``jit``, ``vmap``, ``grad`` and NumPyro.

        It is a pytree too, and as an argument of ``jit`` its arrays stay out of the program. Each
        point takes at least O(n) time. A level that is a word is given as its place in sorted
        order, from 0, and an unknown level gives NaN.

        Returns:
            A function from one point, (d,), or rows of them, to their mean and variance. It raises
            a ValueError unless ``jax_enable_x64`` is on.
        """
        return replace(self._fit.surrogate_with(m).predictor, noisy=np.bool_(noise))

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
    def _unseen(self) -> tuple[OutOfSample, caveats.Caveats]:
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
    def parameters(self, output: int | str = 0) -> dict[str, np.ndarray]:
        """Draws of the lengthscales, the nugget and the scale of the model with the most weight.

        Args:
            output: If outputs have models of their own, the one whose model is wanted.

        Returns:
            By name, one value for each draw, chain after chain. A lengthscale is in its input's
            units, and is an average over the runs where a model warps them. The ``scale`` is the
            variance of the GP, and the ``nugget`` is that of the noise as a share of it.

        Example:
            >>> "lengthscale[input 0]" in posterior.parameters()
            True
        """
        state, _ = diagnostics.main_model(self._fit, self._fit.outputs.chosen(output))
        return {name: own.ravel() for name, own in parameters.of_member(self._fit, state).items()}

    @in_float64
    def summary(self) -> Summary:
        """Checks whether the chains agree, and whether longer ones would predict better.

        Returns:
            The parameters, R-hat and the Monte Carlo error, with advice in words. Print it.
        """
        return summary.of_fit(self._fit)

    @in_float64
    def to_arviz(self) -> Any:
        """The traces that `summary` judges, and those of the `parameters`.

        Returns:
            ArviZ's inference data.

        Raises:
            ImportError: If ArviZ is not installed.
        """
        traces = diagnostics.of_members(self._fit)
        # ArviZ takes log_likelihood to be pointwise, and lp to be a total.
        total = sum(traces.pop(name) for name in list(traces) if name.startswith("log_likelihood"))
        return diagnostics.to_arviz(traces, {"lp": total})

    def __repr__(self) -> str:
        return description.describe(self._fit)


def fit_of(posterior: object) -> Fit:
    """How the rest of the package opens a posterior that a user has given it."""
    if not isinstance(posterior, Fitted):
        raise TypeError(
            f"posterior is of type {type(posterior).__name__}. Give what jaxdgp.fit or jaxdgp.load "
            "returns, or a regressor's posterior_."
        )
    return posterior._fit
