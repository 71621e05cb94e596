"""`jaxdgp.fit` as a scikit-learn regressor."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxdgp.sklearn needs scikit-learn: pip install scikit-learn") from error

from jaxdgp._common import vocabulary
from jaxdgp._common.checks import TableLike, column_names, unmasked
from jaxdgp._data.categories import choice_columns
from jaxdgp._data.frames import output_names
from jaxdgp._data.rows import paired
from jaxdgp._fit import fit
from jaxdgp._fitted import fit_of
from jaxdgp._posterior import Posterior

__all__ = ["DeepGPRegressor"]


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class DeepGPRegressor(RegressorMixin, BaseEstimator):
    """The parameters are those of `jaxdgp.fit`, with ``random_state`` for its ``seed``.

    Attributes:
        posterior_: The `jaxdgp.Posterior`, for all else that it answers.

    Example:
        >>> regressor = DeepGPRegressor(layers=1, method="map").fit(posterior.x, posterior.y)
        >>> mean, std = regressor.predict([[0.25]], return_std=True)
    """

    categorical: Sequence[int | str] | None = None
    integer: Sequence[int | str] | None = None
    periodic: Mapping[str | int, float] | None = None
    bounds: Mapping[str | int, Any] | None = None
    log: Sequence[int | str] | None = None
    steps: Mapping[str | int, Any] | None = None
    only_if: Mapping[str | int, str] | None = None
    missing: vocabulary.Missing = "raise"
    outliers: vocabulary.Outliers = "set_aside"
    lower: Posterior | None = None
    limits: Any = None
    effort: vocabulary.Effort = "normal"
    candidates: Sequence[str] | None = None
    layers: int | None = None
    nodes: int | None = None
    kernel: vocabulary.KernelName | vocabulary.Auto = "auto"
    m: int | vocabulary.Auto | None = "auto"
    nugget: float | vocabulary.NuggetWord = "estimate"
    noise: TableLike | None = None
    method: vocabulary.Method = "auto"
    mean: vocabulary.LatentMean | None = None
    amplitude: float | None = None
    envelope: bool | None = None
    priors: Mapping[str, Any] | None = None
    sweeps: int | None = None
    burn: int | None = None
    thin: int | None = None
    chains: int | None = None
    recondition: bool = True
    prescale: bool = False
    calibrate: bool | None = None
    start: Posterior | None = None
    checkpoint: str | os.PathLike | None = None
    backend: vocabulary.Backend = "auto"
    devices: Sequence[Any] | None = None
    random_state: int | np.random.RandomState | None = 0
    progress: bool = False

    def fit(self, X: TableLike, y: TableLike, gradients: TableLike | None = None) -> Self:
        """Fits the surrogate.

        Args:
            X: (n, d), the inputs.
            y: (n,) or (n, q), the responses.
            gradients: As for `jaxdgp.fit`. They are in the units of the ``X`` that arrives here,
                so a pipeline must not rescale it.

        Returns:
            The regressor itself.

        Raises:
            ValueError: As `jaxdgp.fit` does. The regressor is then not fitted.
        """
        vars(self).pop("posterior_", None)
        options = self.get_params(deep=False)
        X, y, gradients, options["noise"] = _paired(X=X, y=y, gradients=gradients, noise=self.noise)
        has_categories = self.categorical is not None or (column_names(X) and choice_columns(X))
        # scikit-learn's checks want finite numbers.
        if has_categories or self.only_if or self.missing != "raise":
            validate_data(self, cast(Any, X), cast(Any, y), skip_check_array=True)
        else:
            checks: Any = {"multi_output": True, "y_numeric": True, "ensure_min_samples": 2}
            points, values = validate_data(
                self, unmasked(X), unmasked(y), dtype=np.float64, **checks
            )
            X, y = _labeled(points, column_names(X), X), _labeled(values, output_names(y), X)
        seed = options.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.posterior_ = fit(X, y, gradients=gradients, seed=int(seed), **options)
        return self

    def predict(self, X: TableLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predicts at new points.

        Args:
            X: (r, d), with the columns of the training inputs.
            return_std, return_cov: Whether to return the standard deviation, or the covariance.

        Returns:
            The mean, (r,) or (r, q), or a pair of it and what else was asked for.

        Raises:
            ValueError: If both are asked for.
        """
        check_is_fitted(self)
        if return_std and return_cov:
            raise ValueError("Give return_std or return_cov, and not both.")
        inputs, width = fit_of(self.posterior_).runs.inputs, cast(Any, self).n_features_in_
        if any(inputs.levels) or inputs.space.conditions or len(inputs) < width:
            points = validate_data(self, cast(Any, X), reset=False, skip_check_array=True)
        else:
            points = validate_data(self, unmasked(X), dtype=np.float64, reset=False)
        prediction = self.posterior_.predict(points, joint=return_cov)
        if return_std or return_cov:
            return prediction.mean, prediction.cov if return_cov else prediction.std
        return prediction.mean

    def score(self, X: TableLike, y: TableLike, sample_weight: TableLike | None = None) -> float:
        """R² on these runs, with the columns of ``y`` matched by name if they have names."""
        check_is_fitted(self)
        X, y, sample_weight = _paired(X=X, y=y, sample_weight=sample_weight)
        y = fit_of(self.posterior_).outputs.select(y, "y")
        return float(super().score(X, unmasked(y), sample_weight))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "posterior_")

    def __sklearn_clone__(self) -> Self:
        """Devices cannot be copied, and a posterior never changes, so the clone shares them."""
        parameters = self.get_params(deep=False)
        shared = {name: parameters.pop(name) for name in ("devices", "start", "lower")}
        rest = copy.copy(self).set_params(**dict.fromkeys(shared))
        fresh: Any = BaseEstimator.__sklearn_clone__(rest)
        return fresh.set_params(**shared)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _paired(**tables: Any) -> list[Any]:
    """The tables in step, under one index. A pipeline's step may have numbered its rows anew."""
    found = paired(tables, counts_are_labels=False)
    index = next((each.index for each in found if hasattr(each, "iloc")), ())
    return [
        each.set_axis(index) if hasattr(each, "iloc") and len(each) == len(index) else each
        for each in found
    ]


def _labeled(values: Any, names: tuple[str, ...] | None, rows: Any) -> TableLike:
    """Gives back the names that scikit-learn's checks have stripped, and the labels of ``rows``."""
    if names is None:
        return values
    index = rows.index if isinstance(rows, pd.DataFrame) else None
    if values.ndim == 1:
        return pd.Series(values, index=index, name=names[0])
    return pd.DataFrame(values, index=index, columns=list(names))
