"""Support vector regression, random forests and gradient boosting.

scikit-learn fits them, and they are kept as arrays, so they are saved and applied like a network.
Xiong flattens a window into some 10,000 inputs, and so does `flat_svr`. For the others, one model
serves all targets, from the rows of `lined_up`, which is quicker.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.hardware import exact_products
from meterax.forecasting.dayahead.networks.attention import lined_up

KINDS = ("svr", "forest", "boosting", "flat_svr")
# Each kernel with its C, from Xiong's 3.2.2 and table 4.3.
KERNELS = {"linear": 0.1, "poly": 10.0, "rbf": 10.0}


class Classical(nn.Module):
    """Applies the parameters of `fit_classical`.

    Attributes:
        per_day: steps in a day.
    """

    per_day: int

    def __call__(self, load: jax.Array, past: jax.Array, future: jax.Array) -> jax.Array:
        params = jax.tree.map(jnp.asarray, dict(self.variables["params"]))
        predict = _kernel_sum if "vectors" in params else _tree_sum
        return params["bias"] + predict(params, lined_up(load, past, future, self.per_day))


class FlatSVR(nn.Module):
    """Applies the parameters of `fit_flat_svr`."""

    kernel: str

    def __call__(self, load: jax.Array, past: jax.Array, future: jax.Array) -> jax.Array:
        params = jax.tree.map(jnp.asarray, dict(self.variables["params"]))
        row = flattened(load, past, future)[None]
        return _gram(self.kernel, params, row)[0] @ params["weights"] + params["bias"]


def flattened(load: jax.Array, past: jax.Array, future: jax.Array) -> jax.Array:
    return jnp.concatenate([load, past.ravel(), future.ravel()])


def fit_flat_svr(
    kernel: str, rows: np.ndarray, targets: np.ndarray, usable: np.ndarray
) -> dict[str, np.ndarray]:
    """A machine for each column of `targets` [windows, horizon]. They share one kernel matrix."""
    from sklearn.svm import SVR

    found = {"vectors": rows, "gamma": np.array(1 / (rows.shape[1] * rows.var()), np.float32)}
    gram = np.asarray(_gram(kernel, jax.device_put(found), jnp.asarray(rows)), float)
    weights, bias = np.zeros(targets.shape, np.float32), np.zeros(targets.shape[1], np.float32)
    for lead in np.flatnonzero(usable.any(0)):
        at = np.flatnonzero(usable[:, lead])
        svr = SVR(kernel="precomputed", C=KERNELS[kernel])
        svr.fit(gram[np.ix_(at, at)], targets[at, lead])
        weights[at[svr.support_], lead], bias[lead] = svr.dual_coef_[0], svr.intercept_[0]
    return found | {"weights": weights, "bias": bias}


def fit_classical(
    kind: str, rows: np.ndarray, targets: np.ndarray, trees: int, seed: int
) -> dict[str, Any]:
    from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
    from sklearn.svm import SVR

    if kind == "svr":
        gamma = 0.25 / max(float(rows.var(0).sum()), 1e-6)
        svr = SVR(gamma=gamma, epsilon=0.05, cache_size=1000).fit(rows, targets)
        found = {"vectors": svr.support_vectors_, "weights": svr.dual_coef_[0], "gamma": gamma}
        return {k: np.asarray(x, np.float32) for k, x in found.items()} | {
            "bias": np.float32(svr.intercept_[0])
        }
    shared = {"max_features": 0.25, "random_state": seed}
    if kind == "forest":
        forest = RandomForestRegressor(trees, max_depth=20, min_samples_leaf=2, n_jobs=-1, **shared)
        return _tree_arrays(forest.fit(rows, targets).estimators_, 1 / trees, 0)
    rate = min(0.5, 50 / trees)
    boosting = GradientBoostingRegressor(
        learning_rate=rate, n_estimators=trees, subsample=0.5, max_depth=5, **shared
    )
    boosting.set_params(min_samples_leaf=10).fit(rows, targets)
    return _tree_arrays(boosting.estimators_[:, 0], rate, targets.mean())


def _tree_arrays(estimators: Any, weight: float, bias: float) -> dict[str, Any]:
    """The nodes of all trees in one list. A leaf is its own child."""
    trees = [estimator.tree_ for estimator in estimators]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    children = []
    for tree, root in zip(trees, roots, strict=True):
        both = np.c_[tree.children_left, tree.children_right]
        children.append(root + np.where(both < 0, np.arange(len(both))[:, None], both))
    exact = np.concatenate([tree.threshold for tree in trees])
    rounded = exact.astype(np.float32)
    return {
        "roots": roots.astype(np.int32),
        "children": np.concatenate(children).astype(np.int32),
        "feature": np.concatenate([tree.feature for tree in trees]).clip(0).astype(np.int32),
        "threshold": np.where(rounded > exact, np.nextafter(rounded, -np.inf), rounded),
        "value": np.concatenate([weight * tree.value.ravel() for tree in trees], dtype=np.float32),
        "bias": np.float32(bias),
    }


def _tree_sum(params: dict[str, jax.Array], rows: jax.Array) -> jax.Array:
    def descend(nodes: jax.Array) -> jax.Array:
        right = jnp.take_along_axis(rows, params["feature"][nodes], 1) > params["threshold"][nodes]
        return params["children"][nodes, right.astype(int)]

    roots = jnp.tile(params["roots"], (len(rows), 1))
    leaves = jax.lax.while_loop(lambda n: (params["children"][n, 0] != n).any(), descend, roots)
    return params["value"][leaves].sum(1)


def _kernel_sum(params: dict[str, jax.Array], rows: jax.Array) -> jax.Array:
    return jnp.matmul(_gram("rbf", params, rows), params["weights"], precision="highest")


def _gram(kernel: str, params: dict[str, jax.Array], rows: jax.Array) -> jax.Array:
    vectors = params["vectors"]
    with exact_products():  # Small distances are differences of large products.
        products = rows @ vectors.T
    if kernel != "rbf":
        return products if kernel == "linear" else (params["gamma"] * products) ** 2
    squares = (rows**2).sum(1)[:, None] - 2 * products + (vectors**2).sum(1)[None]
    return jnp.exp(-params["gamma"] * squares)
