"""One step of many clients as one gradient.

In a single local step all clients have the same weights. If their optimiser is linear, as plain SGD
is, the mean of their changes is the change for the mean of their losses. The batches of a block
then go through each layer as one large matrix product.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from meterax.common import hardware, products
from meterax.common.parallel import Clients, first_client
from meterax.common.types import Params, PyTree
from meterax.federated.aggregation import MEAN
from meterax.federated.clients import LocalTraining
from meterax.federated.protocol import AggregatedRound, Client, ClientUpdate

# A block's batches should fit a core's cache. Larger ones make large products by themselves.
_BLOCK_BYTES, _WIDEST_BLOCK = 2**16, 16
_LINEAR = ("add", "add_any", "sub", "neg", "copy", "reshape", "broadcast_in_dim")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class JointRound(AggregatedRound):
    """One whose `work` sends the change of `local`. It takes the short way where that is exact."""

    local: LocalTraining

    def _joint_width(self, sent: Params, clients: Clients) -> int:
        local, federation = self.local, self.federation
        plain = federation.aggregator is MEAN and not (
            federation.privacy or federation.faults.share
        )
        one_step = type(local) is LocalTraining and local.steps == 1
        if not (plain and one_step and _is_linear(local, sent)):
            return 0
        batch = jax.eval_shape(
            lambda key, data: local.sample(key, first_client(data), jnp.array(1)),
            jax.random.key(0),
            clients.data,
        )
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(batch))
        width = min(_WIDEST_BLOCK, _BLOCK_BYTES // max(size, 1))
        return width if width > 1 else int(bool(federation.engine.block) or not hardware.on_cpu())

    def _respond_jointly(
        self, sent: Params, data: PyTree, block: Client, present: jax.Array
    ) -> tuple[PyTree, ClientUpdate, jax.Array]:
        local, weights = self.local, jnp.where(present, block.size, 0).astype(jnp.float32)
        keys = jax.vmap(lambda key: jax.random.split(key, (2, 1))[:, 0], 0, 1)(block.key)
        batches, total = jax.vmap(local.sample)(keys[0], data, block.size), weights.sum()

        def mean_loss(params: Params) -> tuple[jax.Array, jax.Array]:
            losses = jax.vmap(local.loss, (None, 0, 0))(params, batches, keys[1])
            return (losses * weights).sum() / jnp.where(total > 0, total, 1), losses

        (_, losses), grads = products.value_and_grad(mean_loss, sent, has_aux=True)
        change = local.optimizer.update(grads, local.optimizer.init(sent), sent)[0]
        finite = jnp.isfinite(losses.sum() + optax.tree.vdot(change, change))
        updates = ClientUpdate(None, losses, present, (None, None))
        return (optax.tree.scale(total, change), total), updates, finite


def _is_linear(local: LocalTraining, params: Params) -> bool:
    """Whether a fresh optimiser only scales gradients, and adds what does not depend on them."""

    def first_step(grads: Params, params: Params) -> Params:
        return local.optimizer.update(grads, local.optimizer.init(params), params)[0]

    program = jax.make_jaxpr(first_step)(params, params).jaxpr
    tainted = {id(x) for x in program.invars[: len(program.invars) // 2]}
    for equation in program.eqns:
        name, reads = equation.primitive.name, [id(x) in tainted for x in equation.invars]
        if any(reads):
            scales = (name == "mul" and not all(reads)) or (name == "div" and not reads[1])
            if not (scales or name in _LINEAR):
                return False
            tainted.update(map(id, equation.outvars))
    return True
