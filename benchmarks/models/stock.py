"""Stock Flax models. Each function gives `(loss_fn, params, batch)`, or with `abstract` their shapes."""

from typing import Any

import flax.linen as nn
import jax
import optax

Workload = tuple[Any, Any, Any]


class MLP(nn.Module):
    width: int
    depth: int = 4

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(self.depth):
            x = nn.relu(nn.Dense(self.width)(x))
        return nn.Dense(10)(x)


class CNN(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for c in (32, 64, 128, 256):
            x = nn.relu(nn.GroupNorm(8)(nn.Conv(c, (3, 3), strides=2)(x)))
        return nn.Dense(10)(nn.relu(nn.Dense(512)(x.reshape(len(x), -1))))


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, _: None = None) -> tuple[jax.Array, None]:
        d = x.shape[-1]
        x += nn.MultiHeadDotProductAttention(d // 64)(nn.LayerNorm()(x), mask=nn.make_causal_mask(x[..., 0]))
        return x + nn.Dense(d)(nn.gelu(nn.Dense(4 * d)(nn.LayerNorm()(x)))), None


class GPT(nn.Module):
    d: int
    vocab: int
    scan: bool = False
    depth: int = 4

    @nn.compact
    def __call__(self, t: jax.Array) -> jax.Array:
        embed = nn.Embed(self.vocab, self.d)
        x = embed(t) + self.param("pos", nn.initializers.normal(0.02), (t.shape[1], self.d))
        if self.scan:
            x, _ = nn.scan(
                nn.remat(Block), variable_axes={"params": 0}, split_rngs={"params": True}, length=self.depth
            )()(x, None)
        else:
            for _ in range(self.depth):
                x, _ = Block()(x)
        return embed.attend(nn.LayerNorm()(x))


class LSTM(nn.Module):
    width: int = 256
    features: int = 128

    @nn.compact
    def __call__(self, t: jax.Array) -> jax.Array:
        return nn.Dense(2)(nn.RNN(nn.OptimizedLSTMCell(self.width))(nn.Embed(10000, self.features)(t))[:, -1])


class Recommender(nn.Module):
    rows: int = 100_000
    features: int = 32
    width: int = 512

    @nn.compact
    def __call__(self, t: jax.Array) -> jax.Array:
        return nn.Dense(2)(
            nn.relu(nn.Dense(self.width)(nn.Embed(self.rows, self.features)(t).reshape(len(t), -1)))
        )


class Shallow(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.relu(nn.Conv(8, (3, 3))(x)).mean((1, 2))


def supervised(
    model: nn.Module, inputs: tuple[int, ...], vocab: int | None, classes: int, abstract: bool
) -> Workload:
    """Cross-entropy on random inputs: tokens below `vocab`, or with None normal numbers."""

    def loss(params: Any, batch: Any) -> jax.Array:
        logits = model.apply(params, batch[0]).astype("float32")
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def make() -> Any:
        key = jax.random.key
        x = jax.random.randint(key(1), inputs, 0, vocab) if vocab else jax.random.normal(key(1), inputs)
        params = model.init(key(0), x[:1])
        labels = jax.eval_shape(model.apply, params, x).shape[:-1]
        return params, (x, jax.random.randint(key(2), labels, 0, classes))

    return loss, *(jax.eval_shape(make) if abstract else make())


def mlp(m: int = 256, width: int = 1024, abstract: bool = False) -> Workload:
    return supervised(MLP(width), (m, width), None, 10, abstract)


def cnn(m: int = 64, abstract: bool = False) -> Workload:
    return supervised(CNN(), (m, 32, 32, 3), None, 10, abstract)


def gpt(
    m: int = 16, t: int = 64, d: int = 512, scan: bool = False, depth: int = 4, abstract: bool = False
) -> Workload:
    return supervised(GPT(d, 8192, scan, depth), (m, t), 8192, 8192, abstract)


def gpt_scan(abstract: bool = False) -> Workload:
    return gpt(scan=True, abstract=abstract)


def gpt_long(abstract: bool = False) -> Workload:
    return gpt(m=4, t=512, d=256, abstract=abstract)


def lstm(m: int = 64, t: int = 32, abstract: bool = False) -> Workload:
    return supervised(LSTM(), (m, t), 10000, 2, abstract)


def recommender(m: int = 128, rows: int = 100_000, abstract: bool = False) -> Workload:
    return supervised(Recommender(rows), (m, 26), rows, 2, abstract)


def small_cnn(m: int = 256, abstract: bool = False) -> Workload:
    """The 26,000-parameter tanh network of the private MNIST and Fashion-MNIST results."""

    def pool(x: jax.Array) -> jax.Array:
        return nn.max_pool(nn.tanh(x), (2, 2))

    layers = [nn.Conv(16, (8, 8), 2, 2), pool, nn.Conv(32, (4, 4), 2, "VALID"), pool]
    layers += [lambda x: x.reshape(len(x), -1), nn.Dense(32), nn.tanh, nn.Dense(10)]
    return supervised(nn.Sequential(layers), (m, 28, 28, 1), None, 10, abstract)


def long_recurrence(abstract: bool = False) -> Workload:
    return supervised(LSTM(100, 100), (100, 256), 10000, 2, abstract)


def huge_table(abstract: bool = False) -> Workload:
    return supervised(Recommender(10**6, 5, 16), (16_000, 4), 10**6, 2, abstract)


def large_image(abstract: bool = False) -> Workload:
    return supervised(Shallow(), (8, 256, 256, 3), None, 8, abstract)


def large_batch(abstract: bool = False) -> Workload:
    return mlp(10_000, 256, abstract)


ALL = {f.__name__: f for f in (mlp, cnn, gpt, gpt_scan, gpt_long, lstm, recommender, small_cnn)}
LARGE = {f.__name__: f for f in (long_recurrence, huge_table, large_image, large_batch)}
