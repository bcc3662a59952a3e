"""`pergrad.jax_privacy.clipped_grad` against JAX Privacy's own, by running both."""

import inspect
import subprocess
import sys
from functools import partial

import dp_accounting
import jax
import jax.numpy as jnp
import jax_privacy
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import pergrad.jax_privacy
from tests import reference
from tests.jax_privacy.common import PARAMS, X, loss_fn
from tests.reference import assert_close, normal, weight

pytestmark = pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
ALL = {"return_values": True, "return_grad_norms": True}


def compare(loss, *args, options, static=(), **kwargs):
    both = [
        module.clipped_grad(loss, **{"l2_clip_norm": 0.3} | options)
        for module in (pergrad.jax_privacy, jax_privacy)
    ]
    ours, theirs = (jax.jit(partial(function), static_argnums=static)(*args, **kwargs) for function in both)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        tolerance = 2e-2 if a.dtype == jnp.bfloat16 else 2e-5
        largest = np.abs(np.nan_to_num(reference.wide(b), posinf=0)).max()
        np.testing.assert_allclose(reference.wide(a), reference.wide(b), atol=tolerance * largest)
    for relation in dp_accounting.NeighboringRelation:
        assert both[0].sensitivity(relation) == both[1].sensitivity(relation)
    assert both[0].has_aux == both[1].has_aux
    return ours


@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("bound", [0.0, 0.3, np.inf])
def test_bounds(bound, unit):
    options = {"l2_clip_norm": bound, "rescale_to_unit_norm": unit, "normalize_by": 3.0}
    compare(loss_fn, PARAMS, X, options=options | ALL)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_every_kind_of_argument(make_key, keep):
    def loss(x, scale, keys, p, mode, shared, y, *, shift):
        assert (x.shape, mode, shift.shape) == ((1, 6) if keep else (6,), "train", ())
        noise = jax.random.normal(keys["a"], x.shape) + jax.random.normal(shared, x.shape)
        return scale * loss_fn(p, x + noise + shift) + y["a"].sum(), {"x": x, "one": x[..., :1], "n": 2}

    options = dict(argnums=(3, 1), batch_argnums=(0, 6), prng_argnum=2, keep_batch_dim=keep, has_aux=True)
    args = X, 2.0, {"a": make_key(0)}, PARAMS, "train", make_key(1), {"a": np.arange(4), "b": None}
    padding = np.array([False, False, True, False])
    options |= ALL | {"microbatch_size": 2}
    compare(loss, *args, options=options, static=4, is_padding_example=padding, shift=jnp.arange(4.0))


def test_a_python_float_outside_of_jit():
    grad_fn = pergrad.jax_privacy.clipped_grad(lambda p, x: ((x - p) ** 2).mean() / 2, l2_clip_norm=3.5)
    assert grad_fn(3.0, jnp.array([0, 7, -2])) == pytest.approx(3 - 3.5 + 3.5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [None, jnp.float32])
def test_half_precision_parameters(dtype):
    params = jax.tree.map(lambda x: x.astype(jnp.bfloat16), PARAMS)
    ours, theirs = (
        module.clipped_grad(loss_fn, l2_clip_norm=0.3, dtype=dtype, **ALL)(params, X)
        for module in (pergrad.jax_privacy, jax_privacy)
    )
    assert [x.dtype for x in jax.tree.leaves(ours)] == [x.dtype for x in jax.tree.leaves(theirs)]
    assert_close(ours, theirs, 2**-6)


@pytest.mark.parametrize("nan_safe", [True, False])
def test_a_gradient_that_is_partly_nan(nan_safe):
    def loss(p, x):
        return loss_fn(p, x) + jnp.sqrt(p["b"][0] + abs(x).sum())

    padding = np.array([False, False, False, True])
    summed = compare(
        loss, PARAMS, X.at[3].set(np.nan), options={"nan_safe": nan_safe}, is_padding_example=padding
    )
    assert np.isfinite(summed["b"]).all() == nan_safe


def test_it_can_be_differentiated():
    def size(module, p):
        return (module.clipped_grad(loss_fn, l2_clip_norm=0.3)(p, X[::3])["w"] ** 2).sum()

    ours, theirs = (
        jax.jit(jax.grad(partial(size, module)))(PARAMS) for module in (pergrad.jax_privacy, jax_privacy)
    )
    assert_close(ours, theirs, 1e-4)


LINEAR = {
    "a preconditioner": lambda g: jax.tree.map(lambda x, p: x / (0.1 + abs(p)), g, PARAMS),
    "another tree": lambda g: [g["w"].T, g["v"] - 2 * g["b"][None], jnp.zeros(2)],
    "renamed": lambda g: tuple(jax.tree.leaves(g)),
    "one vector": lambda g: ravel_pytree(g)[0][1:],
    "a matrix": lambda g: g | {"w": weight(3, 6, 6) @ jnp.where(PARAMS["w"] > 0, g["w"], 0)},
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_transform(name):
    compare(loss_fn, PARAMS, X, options={"pre_clipping_transform": LINEAR[name]} | ALL)


NOT_LINEAR = {
    "tanh": jnp.tanh,
    "plus one": lambda x: x + 1,
    "from one": lambda x: 1 - x,
    "squared": lambda x: x * x,
    "padded with ones": lambda x: jnp.pad(x, 1, constant_values=1),
    "after ones": lambda x: jnp.concatenate([jnp.ones_like(x), x]),
    "set twice": lambda x: x.at[np.array([0, 0])].set(x[:2]),
    "beside integers": lambda x: (x, jnp.zeros(2, int)),
}


@pytest.mark.parametrize("change", NOT_LINEAR.values(), ids=NOT_LINEAR)
def test_any_other_transform_is_exact_and_says_what_it_holds(change):
    with pytest.warns(UserWarning, match="holds a gradient for each example"):
        compare(loss_fn, PARAMS, X, options={"pre_clipping_transform": partial(jax.tree.map, change)})


def test_a_masked_division_by_zero():
    scale = jnp.arange(6.0)
    options = {"pre_clipping_transform": lambda g: jnp.where(scale > 0, g / scale, 0)}
    compare(lambda w, x: jax.nn.relu(5 - x @ w).sum(), weight(0, 6), X, options=options | ALL)


def test_a_shared_numpy_array_stays_static():
    grad_fn = pergrad.jax_privacy.clipped_grad(lambda w, x, n: (w * x[:, : n[0]]).sum(), l2_clip_norm=9.0)
    assert grad_fn(1.0, jnp.ones((2, 4)), np.array([3])) == 6


@pytest.mark.parametrize("nan_safe", [True, False])
def test_a_tree_of_bounds_with_an_example_that_is_partly_nan(nan_safe):
    def loss(p, x):
        return (x[:, :2] @ p["a"] + x[:, 1:] @ p["b"]).sum()

    grad_fn = pergrad.jax_privacy.clipped_grad(loss, l2_clip_norm={"a": 1.0, "b": 2.5}, nan_safe=nan_safe)
    summed = grad_fn({"a": jnp.ones(2), "b": jnp.ones(2)}, jnp.array([[np.nan, 3, 4]]))
    if nan_safe:
        assert_close(summed, {"a": np.array([0, 1]), "b": np.array([1.5, 2])})
    else:
        assert np.isnan(summed["a"][0])


def test_a_tree_of_bounds_after_a_transform_that_is_not_linear():
    bounds, change = dict.fromkeys(PARAMS, 0.02), partial(jax.tree.map, jnp.tanh)
    grad_fn = pergrad.jax_privacy.clipped_grad(
        loss_fn, l2_clip_norm=bounds, pre_clipping_transform=change, **ALL
    )
    with pytest.warns(UserWarning, match="holds a gradient for each example"):
        summed, aux = grad_fn(PARAMS, X)
    for name, truth in reference.example_grads(loss_fn, PARAMS, X).items():
        assert_close(aux.grad_norms[name], reference.norms(truth))
        assert_close(summed[name], reference.clipped(np.tanh(truth), 0.02))


def test_a_preconditioner_holds_no_gradient_for_each_example():
    def step(transform, w, x, scale):
        options = dict(l2_clip_norm=1.0, microbatch_size=64, pre_clipping_transform=partial(transform, scale))
        return pergrad.jax_privacy.clipped_grad(lambda w, x: jnp.sin(x @ w).sum(), **options)(w, x)

    w, x = weight(0, 512, 512), normal(1, 64, 512)
    assert reference.memory(partial(step, jnp.multiply), w, x, w) < 8 * w.nbytes
    assert reference.memory(partial(step, lambda _, g: g), w, x, w) < 4 * w.nbytes


@pytest.mark.parametrize("unit", [False, True])
def test_a_tree_of_bounds(unit):
    params, bounds = {"in": PARAMS["w"], "out": (PARAMS["v"], PARAMS["b"])}, {"in": 0.03, "out": 0.04}

    def loss(p, x):
        return loss_fn({"w": p["in"], "v": p["out"][0], "b": p["out"][1]}, x)

    grad_fn = pergrad.jax_privacy.clipped_grad(loss, l2_clip_norm=bounds, rescale_to_unit_norm=unit, **ALL)
    summed, aux = grad_fn(params, X)
    truth = reference.example_grads(loss, params, X)
    for name, bound in bounds.items():
        assert_close(aux.grad_norms[name], reference.norms(truth[name]))
        weights = (1 if unit else bound) / np.maximum(reference.norms(truth[name]), bound)
        assert_close(summed[name], reference.weighted(truth[name], weights))
    assert grad_fn.sensitivity() == pytest.approx(2**0.5 if unit else 0.05)


@pytest.mark.parametrize(
    ("options", "args"),
    [
        ({"batch_argnums": 0}, (PARAMS, X)),
        ({"normalize_by": 0.0}, (PARAMS, X)),
        ({"batch_argnums": 2}, (PARAMS, X)),
        ({}, (PARAMS, (X, X[:2]))),
        ({}, (PARAMS | {"b": 1}, X)),
        ({"grid_scale": 4}, (PARAMS, X)),
    ],
)
def test_errors_are_theirs(options, args):
    errors = []
    for module in pergrad.jax_privacy, jax_privacy:
        with pytest.raises((IndexError, TypeError, ValueError)) as error:
            module.clipped_grad(loss_fn, l2_clip_norm=1.0, **options)(*args)
        errors.append((error.type, str(error.value)))
    assert errors[0] == errors[1]


def test_a_negative_bound():
    with pytest.raises(ValueError, match="non-negative"):
        pergrad.jax_privacy.clipped_grad(loss_fn, l2_clip_norm=-1.0)(PARAMS, X)
    traced = jax.jit(lambda bound: pergrad.jax_privacy.clipped_grad(loss_fn, l2_clip_norm=bound)(PARAMS, X))
    assert reference.total_norm(traced(-1.0)) == 0


def test_an_argument_of_a_later_version_is_never_dropped(monkeypatch):
    today = jax_privacy.clipping.clipped_grad

    def later(fun, *, shrink=None, l2_clip_norm, **options):
        return today(fun, l2_clip_norm=l2_clip_norm / (shrink or 1), **options)

    monkeypatch.setattr(jax_privacy.clipping, "clipped_grad", later)
    with pergrad.jax_privacy.enable():
        assert jax_privacy.clipping.clipped_grad(loss_fn, l2_clip_norm=1.0, shrink=None).sensitivity() == 1
        with pytest.warns(UserWarning, match="does not know shrink"):
            grad_fn = jax_privacy.clipping.clipped_grad(loss_fn, l2_clip_norm=1.0, shrink=100)
    assert reference.total_norm(grad_fn(PARAMS, X[:1])) == pytest.approx(grad_fn.sensitivity()) == 0.01


def test_the_signature_is_theirs():
    ours, theirs = (inspect.signature(x.clipped_grad).parameters for x in (pergrad.jax_privacy, jax_privacy))
    assert list(ours) == [*theirs, "unknown"]
    for name, parameter in theirs.items():
        assert ours[name].kind == parameter.kind
        assert name == "pre_clipping_transform" or ours[name].default == parameter.default


def test_pergrad_alone_does_not_import_it():
    code = "import sys, pergrad; sys.exit('jax_privacy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot show that pre_clipping_transform is linear")
@pytest.mark.parametrize("bad", [[0], [0, 1, 2, 3], "a non-linear transform"])
def test_inside_a_shard_map_each_device_clips_its_own_examples(bad):
    mesh, options = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,)), {"l2_clip_norm": 0.3}
    x = X if isinstance(bad, str) else X.at[np.array(bad), 0].set(np.inf)
    options |= {"pre_clipping_transform": partial(jax.tree.map, jnp.tanh)} if isinstance(bad, str) else {}
    ours = pergrad.jax_privacy.clipped_grad(loss_fn, **options)
    mapped = jax.shard_map(
        lambda p, x: jax.lax.psum(ours(p, x), "data"),
        mesh=mesh,
        in_specs=(jax.P(), jax.P("data")),
        out_specs=jax.P(),
    )
    assert_close(jax.jit(mapped)(PARAMS, x), jax_privacy.clipped_grad(loss_fn, **options)(PARAMS, x))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda g: g, lambda g: g[1:]])
def test_devices_that_differ_only_in_their_padding(transform):
    mesh = jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Auto,))
    x, padding = jnp.array([[np.nan, 0.1, 0], [np.nan, 0, 0.2]]), np.array([[False, True], [True, False]])
    options = dict(l2_clip_norm=1.0, pre_clipping_transform=transform)
    ours, theirs = (
        partial(module.clipped_grad(lambda w, x: (x * w).sum(), **options), jnp.zeros(3), x)
        for module in (pergrad.jax_privacy, jax_privacy)
    )
    specs = dict(mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data"))
    each = jax.jit(jax.shard_map(lambda own: ours(is_padding_example=own[0])[None], **specs))(padding)
    assert_close(each, np.stack([theirs(is_padding_example=own) for own in padding]))


def test_nan_safe_on_an_explicit_mesh():
    x = X.at[0, 0].set(np.inf)
    expected = jax_privacy.clipped_grad(loss_fn, l2_clip_norm=0.3)(PARAMS, x)
    with jax.set_mesh(jax.make_mesh((4,), ("data",))):
        args = jax.device_put((PARAMS, x), (jax.P(), jax.P("data")))
        summed = jax.jit(partial(pergrad.jax_privacy.clipped_grad(loss_fn, l2_clip_norm=0.3)))(*args)
    assert_close(summed, expected)


def test_keys_are_not_reused():
    def noisy(p, x, key):
        return loss_fn(p, x * jax.random.uniform(key))

    options, x = dict(l2_clip_norm=0.3, prng_argnum=2), X.at[0, 0].set(np.inf)
    expected = jax_privacy.clipped_grad(noisy, **options)(PARAMS, x, jax.random.key(0))
    with jax.debug_key_reuse(True):
        summed = jax.jit(partial(pergrad.jax_privacy.clipped_grad(noisy, **options)))(
            PARAMS, x, jax.random.key(0)
        )
    assert_close(summed, expected)


@pytest.mark.parametrize(
    "options", [{"dtype": jnp.complex64}, {"dtype": jnp.bfloat16, "normalize_by": np.float32(3)}]
)
def test_the_type_of_the_sum(options):
    ours, theirs = (
        module.clipped_grad(loss_fn, l2_clip_norm=0.3, **options)(PARAMS, X)
        for module in (pergrad.jax_privacy, jax_privacy)
    )
    assert ours["w"].dtype == theirs["w"].dtype
    assert_close(ours, theirs, 1e-2 if "normalize_by" in options else 1e-5)


@pytest.mark.parametrize("transform", [lambda g: g.at[0].set(0), lambda g: g[np.array([1, 1, 0])]])
def test_setting_and_picking_elements_is_linear(transform):
    compare(loss_fn, PARAMS, X, options={"pre_clipping_transform": partial(jax.tree.map, transform)})


def test_a_bound_for_each_example_is_refused():
    with pytest.raises(ValueError, match=r"l2_clip_norm has shape \(4,\)"):
        pergrad.jax_privacy.clipped_grad(loss_fn, l2_clip_norm=np.ones(4))(PARAMS, X)
