"""Private training in two processes joined by `jax.distributed`, checked against one process.

Both run on this computer. On a cluster, start one on each host and let `initialize()` find the rest.
"""

import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding

import pergrad

BATCH, STEPS = 32, 5


def loss_fn(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return ((jax.nn.tanh(x @ params["hidden"]).mean(1) @ params["out"] - y) ** 2).mean()


def train() -> np.ndarray:
    """Train on all the devices of all the processes, each of which supplies its share of a batch."""
    mesh = jax.make_mesh((jax.device_count(),), ("data",), (AxisType.Auto,))
    rng = np.random.default_rng(0)
    params = {"hidden": rng.normal(size=(16, 32)) / 4, "out": rng.normal(size=(32, 1)) / 6}
    # Every process must have the same key. A real run draws a secret one and broadcasts it.
    noise = pergrad.dp_aggregate(
        pergrad.clip(1.0), noise_multiplier=1.0, expected_batch_size=BATCH, key=jax.random.key(0)
    )
    tx = optax.chain(noise, optax.sgd(0.1))

    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
        grads, _ = pergrad.per_example_grads(loss_fn)(params, x, y)
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def shared_out(array: np.ndarray) -> jax.Array:
        local = np.split(array.astype(np.float32), jax.process_count())[jax.process_index()]
        return jax.make_array_from_process_local_data(NamedSharding(mesh, jax.P("data")), local)

    compiled, state = (
        jax.jit(step, out_shardings=NamedSharding(mesh, jax.P())),
        jax.device_get(tx.init(params)),
    )
    for _ in range(STEPS):
        x = rng.normal(size=(BATCH, 2, 16))
        params, state = compiled(params, state, shared_out(x), shared_out(x[:, 0, :1]))
    return np.concatenate([np.ravel(leaf) for leaf in jax.device_get(jax.tree.leaves(params))])


def worker(address: str, rank: int, folder: Path) -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    np.save(folder / f"{rank}.npy", train())
    jax.distributed.shutdown()


def in_two_processes() -> list[np.ndarray]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        workers = [
            subprocess.Popen([sys.executable, __file__, address, str(rank), folder]) for rank in range(2)
        ]
        try:
            if any(process.wait(timeout=300) for process in workers):
                raise RuntimeError("a worker failed; its error is above")
        finally:
            for process in workers:
                process.kill()
                process.wait()
        return [np.load(Path(folder) / f"{rank}.npy") for rank in range(2)]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        worker(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
    else:
        alone = train()
        for rank, params in enumerate(in_two_processes()):
            print(f"process {rank} differs from one process by at most {abs(params - alone).max():.1e}")
