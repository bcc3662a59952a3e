"""`pergrad.attribution` and `axis_name`: their cost, and how well the scores predict retraining."""

import importlib.util
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import spearmanr

import pergrad
from benchmarks.measure import build, check, interleave, table
from benchmarks.models import stock
from pergrad import attribution

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
EXAMPLES, QUERIES, SUBSETS, SEEDS, STEPS, WIDTH = 3000, 100, 40, 3, 300, 64


def passes(name: str) -> list[str]:
    """Whole calls on four batches, once they have compiled."""
    loss, params, batch = stock.ALL[name]()
    plain, batches = build(jax.grad(loss), params, batch), [(batch,)] * 4
    fisher, query = attribution.fit(loss, params, batches), jax.tree.map(lambda x: x[None], plain.run())
    runs = {
        "grad": lambda: [plain.run() for _ in batches],
        "fit": partial(attribution.fit, loss, params, batches),
        "scores": partial(attribution.scores, loss, params, batches, query, fisher),
        "self_scores": partial(attribution.self_scores, loss, params, batches, fisher),
        "embed": partial(
            attribution.embed, loss, params, batches, fisher, key=jax.random.key(0), size=16_384
        ),
    }
    for run in runs.values():
        run()
    _, *ratios = interleave(runs, budget=2.0, rounds=3)[1].values()
    return [name, *(f"{ratio:.2f}" for ratio in ratios)]


class ResNet(nn.Module):
    """A stem and four residual blocks with batch normalisation."""

    axis_name: str | None

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def layer(x: jax.Array, width: int, stride: int = 1) -> jax.Array:
            x = nn.Conv(width, (3, 3), stride, use_bias=False)(x)
            return nn.BatchNorm(False, axis_name=self.axis_name)(x)

        x = nn.relu(layer(x, 32))
        for width in 32, 64, 128, 256:
            stride = width // x.shape[-1]
            shortcut = x if stride == 1 else nn.Conv(width, (1, 1), stride)(x)
            x = nn.relu(shortcut + layer(nn.relu(layer(x, width, stride)), width))
        return nn.Dense(10)(x.mean((1, 2)))


def shares() -> list[str]:
    x, y = jax.random.normal(jax.random.key(0), (32, 32, 32, 3)), jnp.arange(32) % 10
    variables = ResNet(None).init(jax.random.key(1), x)

    def loss(axis_name: str | None, params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        logits, _ = ResNet(axis_name).apply(variables | {"params": params}, x, mutable="batch_stats")
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).sum()

    plain = build(jax.grad(partial(loss, None)), variables["params"], x, y)
    ours = build(pergrad.grad(partial(loss, "batch"), axis_name="batch"), variables["params"], x, y)
    check("the sum of the shares", ours.run()[0], plain.run(), 1e-2)
    seconds, ratios = interleave({"grad": plain.run, "ours": ours.run}, budget=2.0, rounds=7)
    return ["resnet", f"{1e3 * seconds:.0f} ms", f"{ratios['ours']:.2f}", f"{ours.bytes / plain.bytes:.2f}"]


def logits_of(params: Any, x: jax.Array) -> jax.Array:
    (w, b), (v, c) = params
    return nn.relu(x @ w + b) @ v + c


def losses_of(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits_of(params, x), y)


def margins_of(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    """The log-odds of the right class, which is what the datamodeling score predicts."""
    logits, is_right = logits_of(params, x), jax.nn.one_hot(y, 10, dtype=bool)
    return logits.sum(1, where=is_right) - jax.nn.logsumexp(logits, 1, where=~is_right)


@jax.jit
def train(key: jax.Array, x: jax.Array, y: jax.Array) -> Any:
    first, second, order = jax.random.split(key, 3)
    start = nn.initializers.lecun_normal()
    params = (start(first, (784, WIDTH)), jnp.zeros(WIDTH)), (start(second, (WIDTH, 10)), jnp.zeros(10))
    tx = optax.chain(optax.add_decayed_weights(1e-3), optax.sgd(optax.cosine_decay_schedule(0.1, STEPS), 0.9))

    def step(carry: Any, rows: jax.Array) -> Any:
        params, state = carry
        updates, state = tx.update(
            jax.grad(lambda p: losses_of(p, x[rows], y[rows]).mean())(params), state, params
        )
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(
        step, (params, tx.init(params)), jax.random.choice(order, len(x), (STEPS, 128))
    )
    return params


def fashion_mnist() -> tuple[Any, Any]:
    """The examples and the queries."""
    sys.path.append(str(Path(__file__).parents[2] / "docs" / "examples"))
    training, test = importlib.import_module("idx").load(FASHION_MNIST)
    return (training.x[:EXAMPLES], training.y[:EXAMPLES]), (test.x[:QUERIES], test.y[:QUERIES])


def shortlists() -> list[list[str]]:
    """How much of each query's exact top 10 the index has in its top 50."""
    data, queries = fashion_mnist()
    params, rows = train(jax.random.key(0), *data), []
    fisher, grads = (
        attribution.fit(losses_of, params, [data]),
        pergrad.per_example_grads(losses_of)(params, *queries)[0],
    )
    exact = np.argsort(-attribution.scores(losses_of, params, [data], grads, fisher))[:, :10]
    for size in 1024, 4096, 16_384:
        embed = partial(attribution.embed, losses_of, params, fisher=fisher, key=jax.random.key(1), size=size)
        found = np.argsort(-embed([queries]) @ embed([data]).T)[:, :50]
        rows.append([f"{size:,}", f"{np.mean(list(map(np.isin, exact, found))):.1%}"])
    return rows


def datamodeling() -> list[list[str]]:
    """The rank correlation of the margins after training on random halves with the sums of their scores."""
    data, queries = fashion_mnist()
    rng, keys = np.random.default_rng(0), iter(jax.random.split(jax.random.key(0), SUBSETS * SEEDS + 1))
    halves = [rng.permutation(EXAMPLES)[: EXAMPLES // 2] for _ in range(SUBSETS)]
    margins = []
    for half in halves:
        models = [train(next(keys), data[0][half], data[1][half]) for _ in range(SEEDS)]
        margins.append(np.mean([margins_of(model, *queries) for model in models], 0))

    params, rows = train(next(keys), *data), []
    methods = {
        "plain inner products": partial(_by_pergrad, False),
        "`attribution`": partial(_by_pergrad, True),
    }
    if importlib.util.find_spec("kronfluence"):
        methods["kronfluence"] = importlib.import_module("benchmarks.peers.influence").scores
    for name, method in methods.items():
        start = time.perf_counter()
        scores = np.asarray(method(params, data, queries))
        elapsed, predicted = (
            time.perf_counter() - start,
            np.stack([scores[:, half].sum(1) for half in halves]),
        )
        each = [spearmanr(a, b).statistic for a, b in zip(predicted.T, np.transpose(margins), strict=True)]
        rows.append([name, f"{np.mean(each):.2f}", f"{elapsed:.1f} s"])
    return rows


def _by_pergrad(with_fisher: bool, params: Any, data: Any, queries: Any) -> jax.Array:
    batches = [(data[0][i : i + 500], data[1][i : i + 500]) for i in range(0, EXAMPLES, 500)]
    fisher = attribution.fit(losses_of, params, batches) if with_fisher else None
    grads, _ = jax.jit(pergrad.per_example_grads(lambda *args: -margins_of(*args)))(params, *queries)
    return attribution.scores(losses_of, params, batches, grads, fisher)


def report() -> str:
    tables = [
        table(["model", "`fit`", "one query", "`self_scores`", "`embed`"], [passes("mlp"), passes("gpt")]),
        table(["with `axis_name`", "`jax.grad`", "time", "memory"], [shares()]),
    ]
    if not FASHION_MNIST.is_dir():
        return "\n\n".join([*tables, "The datamodeling score needs Debian's package dataset-fashion-mnist."])
    tables.append(table(["size", "of the exact top 10"], shortlists()))
    return "\n\n".join([*tables, table(["method", "datamodeling score", "time"], datamodeling())])
