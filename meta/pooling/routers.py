"""Phase 1 (Yang and Youn, IV-B): trains VaRDE, and chooses the number of pools by BIC.

BIC tries 2, 3, 4, 6, 8, 12 ... pools. Each trial starts from the same auto-encoder. All have the
shape of the largest, with the spare pools switched off, so they are compiled once.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.errors import MeteraxError
from meterax.common.training.loop import Monitor, train
from meterax.common.training.schedules import annealed_adam
from meterax.forecasting.pools.varde import UNUSED, VaRDE
from meterax.meta.pooling.settings import PoolingSettings

_PER_POOL = ("logits", "means", "log_variances", "centroids")
_LEAST_WINDOWS = 5
_CHECKS = 5

Draw = Callable[[jax.Array, Any], jax.Array]


class Router(NamedTuple):
    """The parameters for the pools that are in use, and the BIC of each number that was tried."""

    params: Any
    bic: dict[int, float]


class Info(NamedTuple):
    loss: Any
    updates: Any


def pool_counts(settings: PoolingSettings) -> list[int]:
    if settings.pools:
        return [settings.pools]
    most = settings.most_pools
    counts = (base << shift for shift in range(most.bit_length()) for base in (2, 3))
    return sorted({most, *(count for count in counts if count < most)})


def router_steps(settings: PoolingSettings) -> int:
    """At most."""
    return settings.encoder_steps + settings.elbo_steps * len(pool_counts(settings))


def fit_varde(
    key: jax.Array,
    varde: VaRDE,
    draw: Draw,
    data: Any,
    sample: np.ndarray,
    settings: PoolingSettings,
    monitor: Monitor,
) -> Router:
    """`draw(key, data)` gives a batch of windows. `sample` starts the mixtures and scores them."""
    init_key, encoder_key, elbo_key = jax.random.split(key, 3)
    total = router_steps(settings)

    def squared_error(params: Any, x: jax.Array, key: jax.Array) -> jax.Array:
        made: Any = jax.vmap(lambda x: varde.apply({"params": params}, x, method="reconstruct"))(x)
        return jnp.sum((made - x) ** 2, 1).mean()

    def negative_elbo(params: Any, x: jax.Array, key: jax.Array) -> jax.Array:
        def elbo(x: jax.Array, noise: jax.Array) -> Any:
            return varde.apply({"params": params}, x, noise, settings.reconstruction, method="elbo")

        return -jax.vmap(elbo)(x, jax.random.normal(key, (len(x), 1, varde.latent))).mean()

    start = jax.jit(varde.init)(init_key, sample[0])["params"]
    pretrain = _Stage(squared_error, draw, settings.rate, settings.encoder_steps)
    encoder = pretrain.run(encoder_key, start, data, monitor.stage("encoder", 0, total))
    embeddings = np.asarray(_embed(varde, encoder, sample)[0])
    refine = _Stage(negative_elbo, draw, settings.elbo_rate, settings.elbo_steps)
    best, scores = None, dict[int, float]()
    for trial, count in enumerate(pool_counts(settings)):
        done = settings.encoder_steps + trial * settings.elbo_steps
        params = encoder | _mixture(embeddings, count, varde.pools)
        params = refine.run(elbo_key, params, data, monitor.stage(f"elbo{count}", done, total))
        scores[count] = bic(np.asarray(_embed(varde, params, sample)[1]), count, varde.latent)
        if scores[count] > min(scores.values()):
            break
        best = keep_pools(params, np.arange(count))
    return Router(best, scores)


def bic(log_likelihoods: np.ndarray, pools: int, latent: int) -> float:
    """Of a mixture with a weight, and a mean and variance in each dimension, for each pool."""
    free = pools * (2 * latent + 1) - 1
    return float(free * np.log(len(log_likelihoods)) - 2 * log_likelihoods.sum(dtype=float))


def keep_pools(params: Any, kept: np.ndarray) -> Any:
    return {name: part[kept] if name in _PER_POOL else part for name, part in params.items()}


def count_pools(params: Any) -> int:
    return next(len(params[name]) for name in _PER_POOL if name in params)


def without_empty_pools(params: Any, route: Callable[[Any], np.ndarray]) -> Any:
    """Drops pools too small to split. `route(params)` gives the pools of a sample of windows."""
    while True:
        sizes = np.bincount(route(params), minlength=count_pools(params))
        kept = np.flatnonzero(sizes >= min(_LEAST_WINDOWS, sizes.max()))
        if len(kept) == len(sizes):
            return params
        params = keep_pools(params, kept)


@dataclasses.dataclass(frozen=True)
class _Stage:
    loss: Callable[[Any, jax.Array, jax.Array], jax.Array]
    draw: Draw
    rate: float
    steps: int

    def step(self, key: jax.Array, state: Any, data: Any) -> tuple[Any, Info]:
        params, opt_state = state
        draw_key, loss_key = jax.random.split(key)
        loss, grads = jax.value_and_grad(self.loss)(params, self.draw(draw_key, data), loss_key)
        updates, opt_state = annealed_adam(self.rate, self.steps).update(grads, opt_state)
        return (optax.apply_updates(params, updates), opt_state), Info(loss, 1)

    def run(self, key: jax.Array, params: Any, data: Any, monitor: Monitor) -> Any:
        state = params, jax.jit(annealed_adam(self.rate, self.steps).init)(params)
        every = -(-self.steps // _CHECKS)
        (params, _), _, history = train(
            self.step, state, data, key, self.steps, every, None, monitor
        )
        if not np.isfinite(history[-1]["loss"]):
            raise MeteraxError("VaRDE diverged. Lower --rate or --elbo_rate.")
        return jax.device_get(params)


@jax.jit(static_argnums=0)
def _embed(varde: VaRDE, params: Any, windows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean of each window's z, and its log-density under the mixture."""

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
