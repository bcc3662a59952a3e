"""A private run in two processes joined by `jax.distributed`, checked against one process.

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
from jax.sharding import AxisType, NamedSharding

import pergrad


def loss_fn(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return ((jax.nn.tanh(x @ params["hidden"]).mean(1) @ params["out"] - y) ** 2).mean()


def train(key: Any) -> np.ndarray:
    """Train on all the devices of all the processes. Each has the whole data, and reads its own rows."""
    mesh, rng = jax.make_mesh((jax.device_count(),), ("data",), (AxisType.Auto,)), np.random.default_rng(0)
    params = {"hidden": rng.normal(size=(16, 32)) / 4, "out": rng.normal(size=(32, 1)) / 6}
    x = rng.normal(size=(1000, 2, 16))
    run = pergrad.PrivateRun(
        loss_fn,
        (x, x[:, 0, :1]),
        pergrad.clip(1.0),
        batch_size=32,
        steps=5,
        noise_multiplier=1.0,
        delta=1e-5,
        sharding=NamedSharding(mesh, jax.P("data")),
        key=key,  # Only so that the two runs can be compared. Without it, the processes share new secrets.
    )
    update = jax.jit(lambda params, grads: jax.tree.map(lambda p, g: p - 0.1 * g, params, grads))
    while run.steps_taken < run.steps:
        params = update(params, run.grad(params))
    return np.concatenate([np.ravel(leaf) for leaf in jax.device_get(jax.tree.leaves(params))])


def join() -> tuple[int, Path]:
    """In a worker: join the other, and give this one's rank and the folder for its results."""
    address, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    return rank, folder


def in_two_processes(script: str) -> list[dict[str, np.ndarray]]:
    """What each worker saved."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        workers = [
            subprocess.Popen([sys.executable, script, address, str(rank), folder]) for rank in range(2)
        ]
        try:
            if any(process.wait(timeout=300) for process in workers):
                raise RuntimeError("a worker failed; its error is above")
        finally:
            for process in workers:
                process.kill()
                process.wait()
        return [dict(np.load(Path(folder) / f"{rank}.npz")) for rank in range(2)]


def worker() -> None:
    rank, folder = join()
    key = pergrad.secret_key()
    np.savez(folder / f"{rank}.npz", params=train(key), key=jax.random.key_data(key))
    jax.distributed.shutdown()


def main() -> None:
    for rank, saved in enumerate(in_two_processes(__file__)):
        difference = abs(saved["params"] - train(saved["key"])).max()
        print(f"process {rank} differs from one process by at most {difference:.1e}")


if __name__ == "__main__":
    worker() if len(sys.argv) > 1 else main()
