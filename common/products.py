"""Gradients whose matrix products are laid out for a CPU.

The backward pass of a dense layer has two products with a transposed operand. For a small batch,
transposing the weights takes as long as multiplying by them; and with several batch axes, XLA
copies the activations element by element. A network is written for one example, so it cannot
choose otherwise. The products are therefore replaced in the traced gradient.
"""

import functools
import math
import typing
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend import core

from meterax.common import hardware
from meterax.common.types import Params, PyTree

_NARROWEST, _FEW_ROWS = 8, 64


def value_and_grad(
    loss: Callable[..., PyTree], params: Params, *more: PyTree, has_aux: bool = False
) -> tuple[PyTree, Params]:
    """`jax.value_and_grad(loss)(params, *more)`, up to rounding."""
    plain = functools.partial(jax.value_and_grad(loss, has_aux=has_aux), params, *more)
    if not hardware.on_cpu():
        return plain()
    traced, shapes = jax.make_jaxpr(lambda: plain(), return_shape=True)()
    program = traced.jaxpr
    turned = {id(x.invars[0]) for x in program.eqns if x.primitive.name == "transpose"}
    equations = [_replaced(equation, turned) for equation in program.eqns]
    run = core.jaxpr_as_fun(traced.replace(jaxpr=program.replace(eqns=equations)))
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.jit(lambda: run())())


def _replaced(equation: core.JaxprEqn, turned: set[int]) -> core.JaxprEqn:
    """`turned` are the values that are transposed next, as the gradient of a kernel is."""
    if not (quicker := _quicker(equation, turned)):
        return equation
    (call,) = jax.make_jaxpr(jax.jit(quicker))(*(x.aval for x in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _quicker(equation: core.JaxprEqn, turned: set[int]) -> Callable[..., jax.Array] | None:
    name, given = equation.primitive.name, equation.params
    if name not in ("dot_general", "reduce_sum") or given.get("precision") is not None:
        return None
    *inputs, made = (typing.cast(jax.Array, x.aval) for x in (*equation.invars, *equation.outvars))
    if any(x.ndim < 2 or x.shape[-1] < _NARROWEST or x.dtype != made.dtype for x in inputs):
        return None
    left, right, leading = inputs[0], inputs[-1], tuple(range(inputs[0].ndim - 1))
    few = math.prod(left.shape[:-1]) <= _FEW_ROWS
    if name == "reduce_sum":
        is_bias = tuple(given["axes"]) == leading and made.dtype == jnp.float32
        return _of_bias if is_bias and not few else None
    summed, (batch, _) = given["dimension_numbers"]
    if batch:
        return None
    if summed == (leading, leading) and left.ndim == right.ndim:
        return _of_kernel if id(equation.outvars[0]) in turned else None
    return _of_inputs if few and summed == ((left.ndim - 1,), (1,)) and right.ndim == 2 else None


def _of_kernel(errors: jax.Array, inputs: jax.Array) -> jax.Array:
    """errorsᵀ inputs."""
    errors, inputs = (x.reshape(-1, x.shape[-1]) for x in (errors, inputs))
    return (_turned(inputs) @ errors).T


def _of_inputs(errors: jax.Array, kernel: jax.Array) -> jax.Array:
    """errors kernelᵀ, with only the small arrays transposed."""
    rows = errors.reshape(-1, errors.shape[-1])
    return jax.lax.optimization_barrier(kernel @ _turned(rows)).T.reshape(*errors.shape[:-1], -1)


def _of_bias(errors: jax.Array) -> jax.Array:
    rows = errors.reshape(-1, errors.shape[-1])
    return jnp.matmul(jnp.ones(len(rows), rows.dtype), rows, precision="highest")


def _turned(matrix: jax.Array) -> jax.Array:
    """The barrier keeps XLA from folding the transposition back into a product."""
    return jax.lax.optimization_barrier(matrix.T)


def squared_norm(tree: PyTree) -> jax.Array:
    """Of all leaves together. XLA vectorises a sum over a few long rows, but not a long sum."""
    rows = (x.reshape(math.gcd(x.size, 32), -1) for x in jax.tree.leaves(tree) if x.size)
    return sum((jax.lax.optimization_barrier((x * x).sum(0)).sum() for x in rows), jnp.zeros(()))
