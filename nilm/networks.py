"""Defines MATNilm (Xiong, section 5.2.2), its encoders, and the networks that it is compared with.

In equation 5.12 the sigmoid comes last here, so that the state is a probability. A token may stand
for several readings, which makes long windows affordable; Xiong's tokens are single readings. The
thesis gives no sizes for LDwA and VMA (table 5.5), so those are ours.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers import LSTM, Attention, Conv, centred, positions

# The filters and kernel sizes of SGN (Shin et al. 2019), for 32 units.
_SGN_LAYERS = ((30, 10), (30, 8), (40, 6), (50, 5), (50, 5), (50, 5))
# Xiong divides all power by 612 W.
UNIT_KW = 0.612
_HEADS, _DETAILS = 2, 12


class Encoder(nn.Module):
    """Turns tokens [context + window + context, n] into [window, units].

    Attributes:
        units: of the result.
        context: tokens on each side of the window.
        layers: of the LSTM.
    """

    units: int
    context: int
    layers: int = 5

    def middle(self, x: jax.Array) -> jax.Array:
        return x[self.context : len(x) - self.context]


class ConvEncoder(Encoder):
    """Runs SGN's six convolutions, then a dense layer along time that sees all the context."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for filters, size in _SGN_LAYERS:
            x = _convolve(x, filters * self.units // 32, size)
        x = nn.Dense(self.units)(x)
        return self.middle(x) + nn.Dense(len(self.middle(x)))(x.T).T


class LocalEncoder(Encoder):
    """Runs those convolutions alone, as MAT-Conv does, so only attention sees beyond 34 tokens."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for filters, size in _SGN_LAYERS[:-1]:
            x = _convolve(x, filters * self.units // 64, size)
        return self.middle(_convolve(x, self.units, _SGN_LAYERS[-1][1]))


def _convolve(x: jax.Array, filters: int, size: int) -> jax.Array:
    taps = tuple(range(-(size // 2), size - size // 2))
    return nn.relu(Conv(max(filters, 1), taps, nn.initializers.he_normal())(x))


class LSTMEncoder(Encoder):
    """Runs a stack of bidirectional LSTMs."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(self.layers):
            forward, backward = (LSTM(x.shape[-1], self.units) for _ in range(2))
            x = jnp.c_[forward.outputs(x), backward.outputs(x[::-1])[::-1]]
        return nn.Dense(self.units)(self.middle(x))


class DilatedEncoder(Encoder):
    """Doubles the reach of residual convolutions until it covers the context. It is our own."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = nn.Dense(2 * self.units)(nn.relu(nn.Dense(3 * self.units)(x)))
        for level in range(max(self.context, 1).bit_length()):
            taps = -(2**level), 0, 2**level
            x += nn.Dense(x.shape[-1])(nn.relu(Conv(x.shape[-1], taps)(nn.LayerNorm()(x)))) / 2
        return nn.Dense(self.units)(self.middle(x))


ENCODERS = {
    "dilated": DilatedEncoder,
    "conv": ConvEncoder,
    "lstm": LSTMEncoder,
    "local": LocalEncoder,
}


class Activations(NamedTuple):
    """Holds [steps, appliances]: the `power` of each if it is on, and the `logit` that it is."""

    power: jax.Array
    logit: jax.Array


class DisaggregationNetwork(nn.Module):
    """Reads the mains [`length`] in kW, and estimates the `steps` in their middle.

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
        """Returns [length, n]. The compressed features show a fridge and a dryer alike."""
        chex.assert_shape(mains, (self.length,))
        if not self.edges:
            return mains[:, None] / UNIT_KW
        rise, jump = mains - mains.min(), jnp.diff(mains, prepend=mains[:1])
        return jnp.c_[rise / 2, jnp.arcsinh(rise / 0.1) / 2, jump, jnp.arcsinh(jump / 0.03) / 2]


class MATNilm(DisaggregationNetwork):
    """Has one encoder, and a branch for each appliance. Attention joins the branches.

    Attributes:
        blocks: of the decoder.
        temporal: attention over time, within each appliance.
        across: attention over the appliances, at each time.
        shortcut: the output layers also read what their hidden layer reads. Without that, the
            rectifiers of a power head can all die, and leave it a constant.
        feed_forward: hidden units of the feed-forward layers; 0 for twice `units`.
    """

    blocks: int = 3
    temporal: bool = True
    across: bool = True
    shortcut: bool = True
    feed_forward: int = 0

    @nn.compact
    def __call__(self, mains: jax.Array) -> Activations:
        features, hidden_units = self.features(mains), self.feed_forward or 2 * self.units
        tokens = features.reshape(-1, self.patch * features.shape[-1])
        encoder = ENCODERS[self.encoder](self.units, self.context, self.layers)
        shared = encoder(tokens) + 0.1 * positions(self.window, self.units)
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
                x = jnp.stack([_FeedForward(hidden_units)(own) for own in x])
        details = jnp.ones((self.window, self.patch, 0))
        if self.patch > 1:
            features = features[self.margin :][: self.steps]
            details = jnp.c_[nn.relu(Conv(_DETAILS, centred(5))(features)), features]
            details = details.reshape(self.window, self.patch, -1)
        outputs = self.patch + details.shape[-1]
        heads = [
            _Head(outputs, hidden_units, activation, self.shortcut)(own)
            for activation in (nn.relu, nn.sigmoid)
            for own in x
        ]
        # A token gives a level for each of its readings, and weighs their details to place edges.
        levels, weights = jnp.split(jnp.stack(heads, -1), [self.patch], 1)
        return Activations(*jnp.split((levels + details @ weights).reshape(self.steps, -1), 2, 1))


class SGN(DisaggregationNetwork):
    """Has two networks for each appliance, for its power and its state (Shin et al. 2019)."""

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
    """Computes equations 5.9 and 5.10."""

    hidden: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.LayerNorm()(x + nn.Dense(x.shape[-1])(nn.relu(nn.Dense(self.hidden)(x))))


class _Head(nn.Module):
    """Computes equations 5.10 to 5.12, before the sigmoid."""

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
    """Does `attend` without matrix products, which are slow for a handful of tokens."""
    scores = (queries[..., None, :] * keys[..., None, :, :]).sum(-1) * queries.shape[-1] ** -0.5
    return (nn.softmax(scores)[..., None] * values[..., None, :, :]).sum(-2)


class LDwA(DisaggregationNetwork):
    """Extends SGN with power networks that attend over an LSTM (Piccialli and Sudoso 2021)."""

    @nn.compact
    def __call__(self, mains: jax.Array) -> Activations:
        tokens = self.features(mains).reshape(self.length // self.patch, -1)
        each = nn.scan(
            _Attending,
            variable_axes={"params": 0},
            split_rngs={"params": True},
            length=self.appliances,
        )
        made = each(self.units, self.context, self.patch, name="subnetworks")(tokens, None)[1]
        return Activations(*(part.T for part in made))


class _Attending(nn.Module):
    units: int
    context: int
    patch: int

    @nn.compact
    def __call__(self, tokens: jax.Array, _: None) -> tuple[jax.Array, Activations]:
        x = tokens
        for _layer in range(4):
            x = nn.relu(Conv(self.units, centred(5), nn.initializers.he_normal())(x))
        x = LSTMEncoder(2 * self.units, 0, 1)(x)
        weights = nn.softmax(nn.Dense(1, use_bias=False)(jnp.tanh(nn.Dense(self.units)(x)))[:, 0])
        states = nn.relu(ConvEncoder(self.units, self.context)(tokens))
        power = nn.Dense(len(states) * self.patch)(nn.relu(nn.Dense(2 * self.units)(weights @ x)))
        return tokens, Activations(power, nn.Dense(self.patch)(states).ravel())


class VMA(DisaggregationNetwork):
    """Gives all appliances from one shallow dense network (Schirmer and Mporas 2021).

    It also gives their states, which gate the power as in the other networks.
    """

    @nn.compact
    def __call__(self, mains: jax.Array) -> Activations:
        x = self.features(mains).ravel()
        for _ in range(2):
            x = nn.relu(nn.Dense(8 * self.units)(x))
        return Activations(
            *nn.Dense(2 * self.steps * self.appliances)(x).reshape(2, self.steps, -1)
        )


BASELINES: dict[str, type[DisaggregationNetwork]] = {"ldwa": LDwA, "vma": VMA}
