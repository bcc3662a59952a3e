"""One file with a private run's spent budget, and the arrays trained with it. It holds no secret."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pergrad


def save(path: Path, run: pergrad.PrivateRun, trained: Any, history: list[Any]) -> None:
    """The file is replaced at once, so an interruption cannot part the budget from the arrays."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial.npz")
    np.savez(
        partial, *jax.tree.leaves(trained), notes=json.dumps({"run": run.get_state(), "history": history})
    )
    partial.replace(path)


def resume(path: Path, run: pergrad.PrivateRun, untrained: Any) -> tuple[Any, list[Any]]:
    """What `save` was given, or without a file `untrained` and no history."""
    if not path.exists():
        return untrained, []
    leaves, tree = jax.tree.flatten(untrained)
    with np.load(path) as stored:
        notes = json.loads(stored["notes"].item())
        try:
            run.set_state(notes["run"])
        except ValueError as error:
            raise SystemExit(f"{path}: {error} Or pass another --out.") from error
        print(f"resuming after step {run.steps_taken}")
        return jax.tree.unflatten(tree, [stored[f"arr_{i}"] for i in range(len(leaves))]), notes["history"]
