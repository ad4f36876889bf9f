"""Trains VaRDE, and chooses the number of pools by BIC (Yang and Youn, IV-B, phase 1).

BIC tries 2, 3, 4, 6, 8, 12 ... pools. Each trial starts from the same auto-encoder. All have the
shape of the largest, with the spare pools switched off, so they are compiled once.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.hardware import compiled_once
from meterax.common.parallel import one_client
from meterax.common.training.descent import Pooled, annealed_adam
from meterax.common.training.fitting import Fit, Task, Training, Tunable
from meterax.common.training.loop import Monitor
from meterax.common.types import Params, PyTree
from meterax.meta.pooling.networks import UNUSED, VaRDE
from meterax.meta.pooling.settings import PoolingSettings

_PER_POOL = ("logits", "means", "log_variances", "centroids")
_LEAST_WINDOWS = 5
_CHECKS = 5

Draw = Callable[[jax.Array, PyTree], jax.Array]


class Router(NamedTuple):
    """Holds the parameters of the pools in use, and the BIC of each number that was tried."""

    params: Params
    bic: dict[int, float]


def pool_counts(settings: PoolingSettings) -> list[int]:
    if settings.pools:
        return [settings.pools]
    most = settings.most_pools
    counts = (base << shift for shift in range(most.bit_length()) for base in (2, 3))
    return sorted({most, *(count for count in counts if count < most)})


def router_steps(settings: PoolingSettings) -> int:
    """Returns the most steps that the router's training can take."""
    return settings.encoder_steps + settings.elbo_steps * len(pool_counts(settings))


def fit_varde(
    key: jax.Array,
    varde: VaRDE,
    draw: Draw,
    data: PyTree,
    sample: np.ndarray,
    settings: PoolingSettings,
    monitor: Monitor,
) -> Router:
    """`draw(key, data)` gives a batch of windows. `sample` starts the mixtures and scores them."""
    init_key, encoder_key, elbo_key = jax.random.split(key, 3)
    total = router_steps(settings)

    def stage(weight: float, rate: float, steps: int) -> Callable[..., Fit]:
        training = Training(
            _RouterTask(varde, draw, weight),
            Tunable(lambda rate: Pooled(annealed_adam(rate, steps)), {"rate": rate}),
            rates="--rate or --elbo_rate",
        )
        return functools.partial(
            training.fit, one_client(data), steps=steps, every=-(-steps // _CHECKS)
        )

    start = compiled_once(varde.init)(init_key, sample[0])["params"]
    pretrain = stage(0.0, settings.rate, settings.encoder_steps)
    encoder = pretrain(encoder_key, start=start, monitor=monitor.stage("encoder", 0, total)).params
    embeddings = np.asarray(_embed(varde, encoder, sample)[0])
    refine = stage(settings.reconstruction, settings.elbo_rate, settings.elbo_steps)
    best, scores = None, dict[int, float]()
    for trial, count in enumerate(pool_counts(settings)):
        done = settings.encoder_steps + trial * settings.elbo_steps
        params = encoder | _mixture(embeddings, count, varde.pools)
        params = refine(
            elbo_key, start=params, monitor=monitor.stage(f"elbo{count}", done, total)
        ).params
        scores[count] = bic(np.asarray(_embed(varde, params, sample)[1]), count, varde.latent)
        if scores[count] > min(scores.values()):
            break
        best = keep_pools(params, np.arange(count))
    return Router(best, scores)


def bic(log_likelihoods: np.ndarray, pools: int, latent: int) -> float:
    """Returns the BIC of a mixture whose pools each have a weight, means and variances."""
    free = pools * (2 * latent + 1) - 1
    return float(free * np.log(len(log_likelihoods)) - 2 * log_likelihoods.sum(dtype=float))


def keep_pools(params: Params, kept: np.ndarray) -> Params:
    return {name: part[kept] if name in _PER_POOL else part for name, part in params.items()}


def count_pools(params: Params) -> int:
    return next(len(params[name]) for name in _PER_POOL if name in params)


def without_empty_pools(params: Params, route: Callable[[Params], np.ndarray]) -> Params:
    """Drops pools too small to split. `route(params)` gives the pools of a sample of windows."""
    while True:
        sizes = np.bincount(route(params), minlength=count_pools(params))
        kept = np.flatnonzero(sizes >= min(_LEAST_WINDOWS, sizes.max()))
        if len(kept) == len(sizes):
            return params
        params = keep_pools(params, kept)


@dataclasses.dataclass(frozen=True)
class _RouterTask(Task):
    """Lowers the auto-encoder's squared error; or with a `weight` α on that, the negative ELBO."""

    varde: VaRDE
    draw: Draw
    weight: float = 0.0

    def sample(self, key: jax.Array, data: PyTree, size: jax.Array) -> jax.Array:
        return self.draw(key, data)

    def loss(self, params: Params, x: jax.Array, key: jax.Array) -> jax.Array:
        def of_window(varde: VaRDE, x: jax.Array, noise: jax.Array) -> jax.Array:
            if self.weight:
                return -varde.elbo(x, noise, self.weight)
            return jnp.sum((varde.reconstruct(x) - x) ** 2)

        noise = jax.random.normal(key, (len(x), 1, self.varde.latent))
        return jax.vmap(nn.apply(of_window, self.varde), (None, 0, 0))(
            {"params": params}, x, noise
        ).mean()


@jax.jit(static_argnums=0)
def _embed(varde: VaRDE, params: Params, windows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the mean of each window's z, and its log-density under the mixture."""

    def one(module: VaRDE, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = module.encode(x)[0]
        return z, jax.nn.logsumexp(module.log_joint(z))

    return jax.vmap(lambda x: varde.apply({"params": params}, x, method=one))(windows)  # type: ignore


def _mixture(embeddings: np.ndarray, count: int, most: int) -> dict[str, np.ndarray]:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    count, floor = min(count, len(embeddings)), 1e-3 * embeddings.var(0).mean() + 1e-6
    mixture = GaussianMixture(count, covariance_type="diag", reg_covar=floor, random_state=0)
    with warnings.catch_warnings(
        action="ignore", category=ConvergenceWarning
    ):  # It is only a start.
        mixture.fit(embeddings.astype(float))
    spare = (0, most - count), (0, 0)
    found = {
        "logits": np.pad(np.log(mixture.weights_), spare[0], constant_values=UNUSED),
        "means": np.pad(mixture.means_, spare, "edge"),
        "log_variances": np.pad(np.log(mixture.covariances_), spare, "edge"),
    }
    return {name: part.astype(np.float32) for name, part in found.items()}
