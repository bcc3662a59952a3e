"""A folder of IDX files, as MNIST and Fashion-MNIST are published in."""

import gzip
import zlib
from pathlib import Path

import numpy as np
from digits import Digits

HOW_TO_GET = (
    "Fashion-MNIST is Debian's and Ubuntu's package dataset-fashion-mnist, and its four files are at "
    "https://github.com/zalandoresearch/fashion-mnist. Pass their folder as --data."
)


def load(folder: Path) -> tuple[Digits, Digits]:
    """The training and the test set, with pixels between 0 and 1."""
    sets = []
    for part in ("train", "t10k"):
        x, y = _read(folder, f"{part}-images", 3), _read(folder, f"{part}-labels", 1)
        if x.shape != (len(y), 28, 28) or y.max(initial=0) > 9:
            raise SystemExit(f"{folder}: {part} needs 28×28 images, each with a label below 10. {HOW_TO_GET}")
        sets.append(Digits(x.reshape(len(x), -1) / np.float32(255), y.astype(np.int32)))
    return sets[0], sets[1]


def _read(folder: Path, name: str, rank: int) -> np.ndarray:
    path = next((p for p in sorted(folder.glob(f"{name}[-.]idx{rank}-ubyte*")) if p.is_file()), None)
    if path is None:
        raise SystemExit(f"{folder} has no {name}-idx{rank}-ubyte, gzipped or not. {HOW_TO_GET}")
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        if data[:4] != bytes([0, 0, 8, rank]):
            raise ValueError("it does not begin like one")
        return np.frombuffer(data, np.uint8, offset=4 + 4 * rank).reshape(np.frombuffer(data, ">u4", rank, 4))
    except (ValueError, EOFError, OSError, zlib.error) as error:
        raise SystemExit(f"{path} is not a whole IDX file: {error}. {HOW_TO_GET}") from error
