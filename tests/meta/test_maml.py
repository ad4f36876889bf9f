import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from meterax.common.training.descent import descend
from meterax.meta import MAML, Episode
from meterax.meta.coldstart.settings import coldstart_settings
from meterax.meta.coldstart.training import meta_trainer


def quadratic(params, batch):
    curvature, centre = batch
    return (params - centre) @ curvature @ (params - centre) / 2


def quadratic_tasks(tasks=5):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(2, tasks, 3, 3))
    curvatures, centres = roots @ roots.swapaxes(-1, -2) / 3, rng.normal(size=(2, tasks, 3))
    return Episode(*zip(curvatures, centres, strict=True))


@pytest.mark.parametrize("block", [None, 1, 2])
@pytest.mark.parametrize("first_order", [False, True])
def test_the_meta_gradient_on_quadratics_has_its_closed_form(first_order, block):
    episodes, start = quadratic_tasks(), np.array([1.0, -2.0, 0.5])
    gradients = []
    for a, u, b, v in zip(*episodes.support, *episodes.query, strict=True):
        shrink = np.linalg.matrix_power(np.eye(3) - 0.1 * a, 4)
        at_adapted = b @ (u + shrink @ (start - u) - v)
        gradients.append(at_adapted if first_order else shrink.T @ at_adapted)
    maml = MAML(quadratic, optax.sgd(1.0), 0.1, 4, first_order, block=block)
    state, _ = jax.jit(maml.step)(maml.init(jnp.array(start)), episodes)
    assert_allclose(start - state.params, np.mean(gradients, 0), rtol=1e-4)


def test_the_meta_gradient_of_a_network_matches_finite_differences():
    def loss(params, batch):
        return jnp.mean((jnp.tanh(batch[0] @ params["w"]) @ params["v"] - batch[1]) ** 2)

    rng = np.random.default_rng(1)
    params, direction = ({"w": rng.normal(size=(2, 4)), "v": rng.normal(size=4)} for _ in "12")
    episodes = Episode(*((rng.normal(size=(3, 6, 2)), rng.normal(size=(3, 6))) for _ in "12"))
    maml = MAML(loss, optax.sgd(1.0), 0.2, 3, inner_clip=1.5)
    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(maml.meta_loss))
        up, down = (
            both(optax.tree.add_scale(params, h, direction), episodes)[0] for h in (1e-6, -1e-6)
        )
        assert_allclose(
            optax.tree.vdot(both(params, episodes)[1], direction), (up - down) / 2e-6, 1e-6
        )


def test_it_finds_the_start_that_favours_the_task_which_adapts_slowly():
    # After one step the losses are a (1 - a / 4)² (θ - c)² / 2, with weights 9/16 and 3/16.
    batch = np.array([[[1.0]], [[3.0]]]), np.array([[0.0], [4.0]])
    maml = MAML(quadratic, optax.sgd(1.0), 0.25, 1)
    state, step = maml.init(jnp.zeros(1)), jax.jit(maml.step)
    for _ in range(40):
        state, _ = step(state, Episode(batch, batch))
    assert_allclose(state.params, 1.0, rtol=1e-5)


def test_a_step_that_is_not_finite_changes_nothing():
    maml = MAML(quadratic, optax.adam(0.1), 1e30, 3)
    state, info = jax.jit(maml.step)(maml.init(jnp.ones(3)), quadratic_tasks())
    assert (state.params.tolist(), *map(int, info)) == ([1, 1, 1], 0, 0, 1)


def test_the_smooth_clip_by_hand():
    # A gradient of 4 and a limit of 3 give 4 / sqrt(1 + 16 / 9).
    assert_allclose(descend(lambda x: 4 * x, jnp.array(0.0), 1.0, 1, clip=3.0), -2.4, rtol=1e-6)


def test_the_published_inner_loop_is_not_clipped():
    def limit(preset):
        return meta_trainer("tmaml", coldstart_settings("tmaml", preset), 3).inner_clip

    assert (limit("paper"), limit("default")) == (0, 1)
