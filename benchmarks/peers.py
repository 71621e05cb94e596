"""Runs a peer library on saved arrays, in its own environment. It does not import jaxdgp.

python peers.py TASK ARRAYS.npz RESULTS.npz
"""

import contextlib
import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

DGPSI_STEPS = 500  # its default
DSVI_RATES = (0.01, 0.001)
# The bound has leveled off when its mean over this many steps gains less than this for each run.
DSVI_WINDOW = 500
DSVI_LEVEL = 0.01


def _best_time(function: Callable[[], Any]) -> float:
    function()
    return min(timeit.repeat(function, number=1, repeat=12))


def densities(x: np.ndarray, y: np.ndarray, index: np.ndarray, theta: float, nugget: float) -> dict:
    """Seconds for one log density. The rows are in their Vecchia order."""
    import gpboost
    from dgpsi import vecchia

    m, length = index.shape[1] - 1, np.sqrt([theta])
    neighbors, ones = vecchia.nn(x, m), np.ones(len(x))
    arguments = x, y[:, None], neighbors, 1.0, length, float(nugget), ones, "matern2.5"
    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern",
        cov_fct_shape=2.5,
        gp_approx="vecchia",
        num_neighbors=m,
        vecchia_ordering="none",
    )
    parameters = np.array([nugget, 1.0, length[0]])
    return {
        "dgpsi": _best_time(lambda: vecchia.vecchia_llik(*arguments)),
        "GPBoost": _best_time(lambda: model.neg_log_likelihood(parameters, y)),
    }


def dgpsi(
    x: np.ndarray, y: np.ndarray, x_test: np.ndarray, noisy: bool, steps: int, seed: int
) -> dict:
    """Two layers by stochastic imputation, wired as in dgpsi's demonstrations, with m = 25."""
    import dgpsi as peer

    np.random.seed(int(seed))
    peer.nb_seed(int(seed))

    def fitted(x: np.ndarray, y: np.ndarray, steps: int) -> tuple:
        d = x.shape[1]
        first = [peer.kernel(length=np.ones(1), name="matern2.5") for _ in range(d)]
        options = {"scale_est": True, "connect": np.arange(d), "nugget_est": bool(noisy)}
        last = [
            peer.kernel(
                length=np.ones(1), name="matern2.5", nugget=1e-2 if noisy else 1e-6, **options
            )
        ]
        model = peer.dgp(x, [y[:, None]], peer.combine(first, last), vecchia=True, m=25)
        model.train(N=int(steps), disable=True)
        return peer.emulator(model.estimate()).predict(x_test)

    fitted(x[:60], y[:60], 4)  # Numba compiles.
    began = time.process_time()
    mean, var = fitted(x, y, steps)
    return {
        "mean": mean[:, 0],
        "std": np.sqrt(np.abs(var[:, 0])),
        "seconds": time.process_time() - began,
        "steps": steps,
    }


def dsvi(
    x: np.ndarray, y: np.ndarray, x_test: np.ndarray, noisy: bool, steps: int, seed: int
) -> dict:
    """GPyTorch's doubly stochastic deep GP: 100 inducing points, Adam, batches of 512.

    It trains at each rate until the bound levels off, or until it has taken ``steps`` in all.
    """
    import gpytorch
    import torch
    from gpytorch import kernels, means, variational
    from gpytorch.models import deep_gps
    from scipy.cluster.vq import kmeans2

    class Layer(deep_gps.DeepGPLayer):
        def __init__(self, d: int, nodes: int | None) -> None:
            batch = torch.Size([nodes] if nodes else [])
            points = centers.expand(*batch, -1, -1).clone()
            spread = variational.CholeskyVariationalDistribution(points.shape[-2], batch)
            super().__init__(variational.VariationalStrategy(self, points, spread), d, nodes)
            self.center = means.LinearMean(d, batch) if nodes else means.ConstantMean()
            base = kernels.MaternKernel(ard_num_dims=d, batch_shape=batch)
            self.kernel = kernels.ScaleKernel(base, batch_shape=batch)
            if nodes:  # Salimbeni and Deisenroth start a latent layer at the identity.
                self.center.initialize(weights=torch.eye(d)[:, :, None], bias=0.0)
                self.kernel.outputscale = 0.01

        def forward(self, points: Any) -> Any:
            return gpytorch.distributions.MultivariateNormal(
                self.center(points), self.kernel(points)
            )

    class Model(deep_gps.DeepGP):
        def __init__(self, d: int) -> None:
            super().__init__()
            self.layers = torch.nn.Sequential(Layer(d, d), Layer(d, None))
            self.likelihood = gpytorch.likelihoods.GaussianLikelihood()
            self.likelihood.noise = 0.01

        def forward(self, points: Any) -> Any:
            return self.layers(points)

    torch.manual_seed(int(seed))
    inputs, tests = (torch.tensor((each - x.mean(0)) / x.std(0)).float() for each in (x, x_test))
    centers = torch.tensor(kmeans2(inputs.numpy(), 100, minit="++", seed=int(seed))[0])
    began, model, outputs = time.process_time(), Model(x.shape[1]), torch.tensor(y).float()
    bound = gpytorch.mlls.DeepApproximateMLL(
        gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
    )
    optimizer = torch.optim.Adam(model.parameters())

    def step() -> float:
        rows = torch.randperm(len(x))[:512]
        optimizer.zero_grad()
        with gpytorch.settings.num_likelihood_samples(1):
            value = bound(model(inputs[rows]), outputs[rows])
        (-value).backward()
        optimizer.step()
        return value.item()

    taken = 0
    for rate in DSVI_RATES:
        optimizer.param_groups[0]["lr"], before, gain = rate, -np.inf, np.inf
        while gain > DSVI_LEVEL and taken < steps:
            now = np.mean([step() for _ in range(DSVI_WINDOW)])
            before, gain, taken = now, now - before, taken + DSVI_WINDOW
    model.eval()
    with torch.no_grad(), gpytorch.settings.num_likelihood_samples(30):
        parts = [model.likelihood(model(block)) for block in tests.split(250)]
        mean, var = torch.cat(
            [torch.stack([part.mean, part.variance]) for part in parts], 2
        ).numpy()
    std = np.sqrt(var.mean(0) + mean.var(0))
    seconds = time.process_time() - began
    return {"mean": mean.mean(0), "std": std, "seconds": seconds, "steps": taken}


def ego(name: str, x: np.ndarray, goal: float, most: int, seed: int) -> dict:
    """The responses that SMT's EGO has when it reaches the goal, or runs out of runs."""
    from formulas import FORMULAS, HARTMANN
    from smt.applications import EGO
    from smt.design_space import DesignSpace
    from smt.surrogate_models import KRG

    formula = FORMULAS.get(str(name), HARTMANN)
    y = list(formula.function(x))

    def simulator(points: np.ndarray) -> np.ndarray:
        y.extend(formula.function(points))
        if y[-1] <= goal:
            raise StopIteration
        return np.array(y[-len(points) :])[:, None]

    model = KRG(design_space=DesignSpace(np.array(formula.bounds, float)), print_global=False)
    start = {"xdoe": x, "ydoe": np.array(y)[:, None], "n_iter": int(most) - len(x)}
    with contextlib.suppress(StopIteration):
        EGO(criterion="EI", surrogate=model, seed=int(seed), **start).optimize(fun=simulator)
    return {"y": np.array(y)}


def gekpls(
    x: np.ndarray, y: np.ndarray, gradients: np.ndarray, x_test: np.ndarray, **options: Any
) -> dict:
    """SMT's gradient-enhanced kriging. The inputs are in the unit cube."""
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    cube = DesignSpace(np.array([[0.0, 1.0]] * x.shape[1]))
    model = GEKPLS(design_space=cube, print_global=False, **_plain(options))
    model.set_training_values(x, y)
    for j, column in enumerate(gradients.T):
        model.set_training_derivatives(x, column[:, None], j)
    return _trained(model, x_test)


def mfk(
    x: np.ndarray,
    y: np.ndarray,
    x_low: np.ndarray,
    y_low: np.ndarray,
    x_test: np.ndarray,
    **options: Any,
) -> dict:
    """SMT's multi-fidelity kriging, of each output in turn."""
    from smt.applications import MFK

    each_output = []
    for dear, cheap in zip(y.reshape(len(y), -1).T, y_low.reshape(len(y_low), -1).T, strict=True):
        model = MFK(theta0=[1.0] * x.shape[1], print_global=False, **_plain(options))
        model.set_training_values(x_low, cheap, name=0)
        model.set_training_values(x, dear)
        each_output.append(_trained(model, x_test))
    found = {
        name: np.column_stack([each[name] for each in each_output]) for name in ("mean", "std")
    }
    return found | {"seconds": sum(each["seconds"] for each in each_output)}


def kriging(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, seed: int, **options: Any) -> dict:
    """SMT's kriging. Its variance leaves out the noise, which a new run has."""
    from smt.surrogate_models import KRG

    model = KRG(seed=int(seed), print_global=False, **_plain(options))
    model.set_training_values(x, y)
    found = _trained(model, x_test)
    noise = np.ravel(model.optimal_noise)[0] * np.ravel(model.optimal_par["sigma2"])[0]
    return found | {"std": np.sqrt(found["std"] ** 2 + noise)}


def scikit_learn(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, seed: int, starts: int) -> dict:
    """scikit-learn's GP, with Matérn 5/2, a lengthscale for each input, and noise."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    lengthscales = np.full(x.shape[1], np.sqrt(x.shape[1]) / 3)
    signal = ConstantKernel() * Matern(lengthscales, (1e-2, 1e3), nu=2.5)
    model = GaussianProcessRegressor(
        signal + WhiteKernel(1e-2, (1e-10, 1)),
        n_restarts_optimizer=int(starts) - 1,
        normalize_y=True,
        random_state=int(seed),
    )
    began = time.process_time()
    model.fit(x, y)
    seconds = time.process_time() - began
    mean, std = model.predict(x_test, return_std=True)
    return {"mean": mean, "std": std, "seconds": seconds}


def robust_gp(x: np.ndarray, y: np.ndarray, x_test: np.ndarray) -> dict:
    """BoTorch's GP with relevance pursuit, as its documentation fits it."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    data = torch.tensor(x), torch.tensor(y[:, None])
    model = RobustRelevancePursuitSingleTaskGP(*data, input_transform=Normalize(x.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        found = model.posterior(torch.tensor(x_test), observation_noise=True)
        return {"mean": found.mean.numpy()[:, 0], "std": found.variance.sqrt().numpy()[:, 0]}


def dgpsi_classifiers(**arrays: np.ndarray) -> dict:
    """For x0, y0 and t0 and so on, the chances at t from two layers under a logit likelihood."""
    import dgpsi as peer

    np.random.seed(0)
    peer.nb_seed(0)
    found = {}
    for k in range(len(arrays) // 3):
        x, y, x_test = (arrays[f"{key}{k}"] for key in "xyt")
        first = [peer.kernel(length=np.ones(1), name="matern2.5") for _ in range(x.shape[1])]
        last = [peer.kernel(length=np.ones(1), name="matern2.5", scale_est=True)]
        model = peer.dgp(x, y[:, None].astype(int), peer.combine(first, last, [peer.Categorical()]))
        model.train(N=DGPSI_STEPS, disable=True)
        found[f"chance{k}"] = peer.emulator(model.estimate()).predict(x_test)[0][:, -1]
    return found


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    """SMT checks the types of its options, and refuses NumPy's."""
    return {name: value.item() for name, value in options.items()}


def _trained(model: Any, x_test: np.ndarray) -> dict:
    began = time.process_time()
    model.train()
    seconds = time.process_time() - began
    mean, var = model.predict_values(x_test), model.predict_variances(x_test)
    return {"mean": mean.ravel(), "std": np.sqrt(np.abs(var)).ravel(), "seconds": seconds}


def run(python: str, task: str, **arrays: Any) -> dict[str, np.ndarray]:
    """Runs a task of this file under another Python."""
    import subprocess
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", **arrays)
        subprocess.run(
            [python, __file__, task, f"{folder}/in.npz", f"{folder}/out.npz"],
            check=True,
            stdout=sys.stderr,
        )
        return dict(np.load(f"{folder}/out.npz"))


if __name__ == "__main__":
    tasks = densities, dgpsi, dsvi, ego, gekpls, mfk, kriging, scikit_learn
    tasks += robust_gp, dgpsi_classifiers
    task = {each.__name__: each for each in tasks}[sys.argv[1]]
    np.savez(sys.argv[3], **task(**{name: a[()] for name, a in np.load(sys.argv[2]).items()}))
