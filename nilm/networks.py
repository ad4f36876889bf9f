"""MATNilm (Xiong, section 5.2.2), and the subtask gated network that it is compared with.

In equation 5.12 the sigmoid comes last here, so that the state is a probability. A token may stand
for several readings, which makes long windows affordable; Xiong's tokens are single readings.
"""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers.attention import Attention, positions
from meterax.common.layers.conv import Conv, centred
from meterax.nilm.encoders import ENCODERS

# Xiong divides all power by 612 W.
UNIT_KW = 0.612

_HEADS, _DETAILS = 2, 12


class Activations(NamedTuple):
    """Arrays [steps, appliances]: the `power` of each if it is on, and the `logit` that it is."""

    power: jax.Array
    logit: jax.Array


class DisaggregationNetwork(nn.Module):
    """From the mains [`length`] in kW to an estimate of the `steps` in their middle.

    Attributes:
        appliances: how many.
        encoder: `dilated`, `conv`, `local` or `lstm`.
        units: the width.
        layers: of an LSTM encoder.
        patch: readings in a token.
        window: tokens to estimate.
        context: tokens on each side of those.
        edges: also read the jumps of the mains and its rise above the window's floor.
    """

    appliances: int
    encoder: str = "dilated"
    units: int = 32
    layers: int = 5
    patch: int = 1
    window: int = 64
    context: int = 32
    edges: bool = True

    @property
    def steps(self) -> int:
        return self.patch * self.window

    @property
    def margin(self) -> int:
        return self.patch * self.context

    @property
    def length(self) -> int:
        return self.steps + 2 * self.margin

    @nn.nowrap
    def features(self, mains: jax.Array) -> jax.Array:
        """[length, n]. The compressed ones show a fridge and a dryer alike."""
        if not self.edges:
            return mains[:, None] / UNIT_KW
        rise, jump = mains - mains.min(), jnp.diff(mains, prepend=mains[:1])
        return jnp.c_[rise / 2, jnp.arcsinh(rise / 0.1) / 2, jump, jnp.arcsinh(jump / 0.03) / 2]


class MATNilm(DisaggregationNetwork):
    """One encoder, and a branch for each appliance, joined by attention.

    Attributes:
        blocks: of the decoder.
        temporal: attention over time, within each appliance.
        across: attention over the appliances, at each time.
        shortcut: the output layers also read what their hidden layer reads. Without that, the
            rectifiers of a power head can all die, and leave it a constant.
    """

    blocks: int = 3
    temporal: bool = True
    across: bool = True
    shortcut: bool = True

    @property
    def hidden_units(self) -> int:
        """Of the feed-forward layers."""
        return 2 * self.units

    @nn.compact
    def __call__(self, mains: jax.Array) -> Activations:
        features = self.features(mains)
        tokens = features.reshape(-1, self.patch * features.shape[-1])
        shared = ENCODERS[self.encoder](self.units, self.context, self.layers)(
            tokens
        ) + 0.1 * positions(self.window, self.units)
        own = self.param(
            "appliances", nn.initializers.normal(0.3), (self.appliances, 1, self.units)
        )
        x = shared[None] + own
        for block in range(self.blocks):
            if self.temporal:
                x = nn.LayerNorm()(x + Attention(_HEADS)(x))
            if self.across:
                x = nn.LayerNorm()(
                    x + Attention(_HEADS, _attend_few)(x.swapaxes(0, 1)).swapaxes(0, 1)
                )
            if block + 1 < self.blocks:
                x = jnp.stack([_FeedForward(self.hidden_units)(own) for own in x])
        details = jnp.ones((self.window, self.patch, 0))
        if self.patch > 1:
            features = features[self.margin :][: self.steps]
            details = jnp.c_[nn.relu(Conv(_DETAILS, centred(5))(features)), features]
            details = details.reshape(self.window, self.patch, -1)
        outputs = self.patch + details.shape[-1]
        heads = [
            _Head(outputs, self.hidden_units, activation, self.shortcut)(own)
            for activation in (nn.relu, nn.sigmoid)
            for own in x
        ]
        # A token gives a level for each of its readings, and weighs their details to place edges.
        levels, weights = jnp.split(jnp.stack(heads, -1), [self.patch], 1)
        return Activations(*jnp.split((levels + details @ weights).reshape(self.steps, -1), 2, 1))


class WideMATNilm(MATNilm):
    """With `feed_forward` hidden units in its feed-forward layers."""

    feed_forward: int = 1024

    @property
    def hidden_units(self) -> int:
        return self.feed_forward


class SGN(DisaggregationNetwork):
    """Two separate networks for each appliance, for its power and its state (Shin et al. 2019)."""

    @nn.compact
    def __call__(self, mains: jax.Array) -> Activations:
        features = self.features(mains)
        tokens = features.reshape(-1, self.patch * features.shape[-1])
        # One after another: on a CPU, that is quicker than products batched over the weights.
        scan = nn.scan(
            _Subnetwork,
            variable_axes={"params": 0},
            split_rngs={"params": True},
            length=2 * self.appliances,
        )
        made = scan(
            self.encoder, (self.units, self.context, self.layers), self.patch, name="subnetworks"
        )(tokens, None)[1]
        return Activations(*(half.T for half in jnp.split(made, 2)))


class _Subnetwork(nn.Module):
    encoder: str
    sizes: tuple[int, int, int]
    patch: int

    @nn.compact
    def __call__(self, tokens: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        x = ENCODERS[self.encoder](*self.sizes)(tokens)
        return tokens, nn.Dense(self.patch)(nn.relu(nn.Dense(x.shape[-1])(x))).ravel()


class _FeedForward(nn.Module):
    """Equations 5.9 and 5.10."""

    hidden: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.LayerNorm()(x + nn.Dense(x.shape[-1])(nn.relu(nn.Dense(self.hidden)(x))))


class _Head(nn.Module):
    """Equations 5.10 to 5.12, before the sigmoid."""

    outputs: int
    hidden: int
    activation: Callable[[jax.Array], jax.Array]
    shortcut: bool

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = _FeedForward(self.hidden)(x)
        hidden = self.activation(nn.Dense(x.shape[-1])(x))
        small = nn.initializers.variance_scaling(0.1, "fan_in", "normal")
        return nn.Dense(self.outputs, kernel_init=small)(
            jnp.c_[hidden, x] if self.shortcut else hidden
        )


def _attend_few(queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
    """`attend` without matrix products, which are slow for a handful of tokens."""
    scores = (queries[..., None, :] * keys[..., None, :, :]).sum(-1) * queries.shape[-1] ** -0.5
    return (nn.softmax(scores)[..., None] * values[..., None, :, :]).sum(-2)
