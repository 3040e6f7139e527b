"""The networks that `patchwatch train` wrote in releases 1.0 and 1.1: weights alone, in `.npz` files.

Their shapes were fixed. `npz_graphs/` holds an ONNX graph of each shape, without weights, and this module
gives each array the name that it has there. Neither changes when a network is given a new shape.
"""

import contextlib
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from drivers.errors import ConfigError
from monitor.analysis.models import SHIPPED_DIR
from monitor.analysis.models.arrays import load_arrays
from monitor.analysis.signals import Samples

Weights = dict[str, Samples]

_DETECTOR_BODY = {"stem": (21, 48), "blocks": (7, 145, 48), "lstm_input": (49, 192), "lstm_hidden": (48, 192)}
_ARREST_LAYERS = ((17, 32), (161, 32), (161, 48), (241, 64), (321, 64), (193, 64))
_NEVER_LOGIT = -6.0
_BATCH_NORM_EPSILON = 1e-5


def graph(name: str) -> bytes:
    return (SHIPPED_DIR / "npz_graphs" / f"{name}.onnx").read_bytes()


def read_weights(name: str, model_dir: Path | None) -> Weights | None:
    """None if `model_dir` has no such file, or one that gives way to a newer network."""
    if model_dir is None or name not in _READERS:
        return None
    if (model_dir / f"{name}.onnx").is_file() or not (model_dir / f"{name}.npz").is_file():
        return None
    weights = _READERS[name](model_dir)
    return {key: np.ascontiguousarray(each, np.float32) for key, each in weights.items()} or None


def _linear(name: str, rows: Samples) -> Weights:
    """Each of the `rows` holds one unit's weights and then its bias."""
    return {f"{name}.weight": rows[:, :-1], f"{name}.bias": rows[:, -1]}


def _perceptron(prefix: str, layers: Iterable[Samples]) -> Weights:
    weights: Weights = {}
    for number, layer in enumerate(layers):
        weights |= _linear(f"{prefix}layers.{number}", layer)
    return weights


def _ensemble_shapes(inputs: int, first: int, second: int, classes: int) -> dict[str, tuple[int, ...]]:
    return {
        "first": (4, first, inputs + 1),
        "second": (4, second, first + 1),
        "output": (4, classes, second + 1),
    }


def _ensemble(layers: Iterable[Samples]) -> Weights:
    weights: Weights = {}
    for number, member in enumerate(zip(*layers, strict=True)):
        weights |= _perceptron(f"ensemble.members.{number}.", member)
    return weights


def _detector(model_dir: Path) -> Weights:
    stem, blocks, lstm_input, lstm_hidden = load_arrays("detector.npz", model_dir, _DETECTOR_BODY)
    try:
        (head,) = load_arrays("detector.npz", model_dir, {"head": (49, 5)})
    except ConfigError:
        # Release 1.0 trained no output for paced beats. Such a model serves on, and finds none.
        (head,) = load_arrays("detector.npz", model_dir, {"head": (49, 4)})
        head = np.column_stack([head, [0.0] * 48 + [_NEVER_LOGIT]])
    # The weights of the LSTM's three sigmoid gates were stored halved.
    gains = np.repeat([2, 2, 1, 2], 48)
    weights = _linear("stem", stem.T) | _linear("head", head.T)
    for number, block in enumerate(blocks):
        weights |= _linear(f"blocks.{number}", block.T)
    return weights | {
        "lstm.weight_ih_l0": (lstm_input[:-1] * gains).T,
        "lstm.bias_ih_l0": lstm_input[-1] * gains,
        "lstm.weight_hh_l0": (lstm_hidden * gains).T,
        "lstm.bias_hh_l0": np.zeros(gains.size, np.float32),
    }


def _arrest(model_dir: Path) -> Weights:
    shapes = {f"layer_{number}": shape for number, shape in enumerate(_ARREST_LAYERS)}
    *layers, head = load_arrays("arrest.npz", model_dir, shapes | {"head": (129, 1)})
    weights = _linear("head", head.T)
    for number, layer in enumerate(layers):
        # The batch normalisation was folded into the layer, so all that is left for it is the bias.
        ones = np.ones_like(layer[-1])
        weights |= {
            f"convolutions.{number}.weight": layer[:-1].T,
            f"norms.{number}.weight": ones,
            f"norms.{number}.bias": layer[-1],
            f"norms.{number}.running_mean": 0 * ones,
            f"norms.{number}.running_var": ones - _BATCH_NORM_EPSILON,
        }
    return weights


def _validity(model_dir: Path) -> Weights:
    with contextlib.suppress(ConfigError):
        load_arrays("validity.npz", model_dir, _ensemble_shapes(89, 64, 32, 1))
        return {}  # a model of release 1.0 knows no kinds of beat
    shapes = {"landmarks": (128, 39), "projection": (20, 129), "least_normal": (1,)}
    landmarks, projection, least_normal, *layers = load_arrays(
        "validity.npz", model_dir, shapes | _ensemble_shapes(89, 64, 32, 5)
    )
    kernel_pca = {"components.landmarks": landmarks, **_linear("components.projection", projection)}
    return {"least_normal": least_normal, **kernel_pca, **_ensemble(layers)}


def _fibrillation(model_dir: Path) -> Weights:
    return _ensemble(load_arrays("fibrillation.npz", model_dir, _ensemble_shapes(84, 32, 16, 2)))


def _artefacts(model_dir: Path) -> Weights:
    return _perceptron("", load_arrays("artefacts.npz", model_dir, {"hidden": (32, 17), "output": (1, 33)}))


_READERS: dict[str, Callable[[Path], Weights]] = {
    "detector": _detector,
    "arrest": _arrest,
    "validity": _validity,
    "fibrillation": _fibrillation,
    "artefacts": _artefacts,
}
