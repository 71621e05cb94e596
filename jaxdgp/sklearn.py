"""`jaxdgp.fit` as a scikit-learn regressor."""

from typing import Any

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxdgp.sklearn needs scikit-learn: pip install scikit-learn") from error

from jaxdgp._arrays import check_row_labels, column_names, output_names, outputs_by_name
from jaxdgp._fit import fit

__all__ = ["DeepGPRegressor"]


class DeepGPRegressor(RegressorMixin, BaseEstimator):
    """The parameters are those of `jaxdgp.fit`, with ``random_state`` for its ``seed``.

    Attributes:
        posterior_: The `jaxdgp.Posterior`, for all else that it answers.
    """

    def __init__(
        self,
        *,
        layers: int = 2,
        nodes: int | None = None,
        kernel: str = "matern52",
        m: int | None = 25,
        nugget: float | str = "estimate",
        method: str = "auto",
        mean: str | None = None,
        amplitude: float | None = None,
        priors: Any = None,
        sweeps: int | None = None,
        burn: int | None = None,
        thin: int | None = None,
        chains: int | None = None,
        random_state: Any = 0,
        progress: bool = False,
    ) -> None:
        self.layers, self.nodes, self.kernel, self.m, self.nugget = layers, nodes, kernel, m, nugget
        self.method, self.mean, self.amplitude, self.priors = method, mean, amplitude, priors
        self.sweeps, self.burn, self.thin, self.chains = sweeps, burn, thin, chains
        self.random_state, self.progress = random_state, progress

    def fit(self, X: Any, y: Any) -> "DeepGPRegressor":
        vars(self).pop("posterior_", None)  # A fit that fails must leave no earlier one behind.
        check_row_labels(X=X, y=y)
        checks: Any = {"multi_output": True, "y_numeric": True, "ensure_min_samples": 2}
        points, values = validate_data(self, _unmasked(X), _unmasked(y), dtype=np.float64, **checks)
        options = self.get_params(deep=False)
        seed = options.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.posterior_ = fit(
            _labeled(points, column_names(X)),
            _labeled(values, output_names(y)),
            seed=int(seed),
            **options,
        )
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², with the columns of ``y`` matched by name if they have names."""
        check_is_fitted(self)
        check_row_labels(X=X, y=y, sample_weight=sample_weight)
        y = outputs_by_name(y, self.posterior_._run.coding.outputs, "y")
        return float(super().score(X, _unmasked(y), sample_weight))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "posterior_")

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean, and with it the standard deviation or the covariance if asked."""
        check_is_fitted(self)
        if return_std and return_cov:
            raise ValueError("Give return_std or return_cov, and not both.")
        X = validate_data(self, _unmasked(X), dtype=np.float64, reset=False)
        prediction = self.posterior_.predict(X, joint=return_cov)
        if return_std or return_cov:
            return prediction.mean, prediction.cov if return_cov else prediction.std
        return prediction.mean

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _unmasked(values: Any) -> Any:
    """NaN for masked entries, which scikit-learn's checks would take at their fill value."""
    if isinstance(values, np.ma.MaskedArray):
        return values.astype(float).filled(np.nan)
    return values


def _labeled(values: np.ndarray, names: tuple[str, ...] | None) -> Any:
    """Gives back the names that scikit-learn's checks have stripped."""
    if names is None:
        return values
    if values.ndim == 1:
        return pd.Series(values, name=names[0])
    return pd.DataFrame(values, columns=list(names))
