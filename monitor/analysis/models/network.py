"""The one way in which a network is run: as an ONNX file, on onnxruntime, many rows at a time.

A stage of the analysis does not run a network itself. It is a generator that yields its `Call`s, and reads
their outputs when it is resumed. Whoever drives the stages of many devices can thus answer all their calls in
one batch. A row's outputs do not depend on the other rows of its batch.
"""

import functools
import os
from collections import defaultdict
from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from drivers.errors import ConfigError
from monitor.analysis.models import model_path, npz_networks
from monitor.analysis.signals import Samples

_Result = TypeVar("_Result")

# The size of an axis that each trained network may choose for itself.
OWN_SIZE = -1


@dataclass(frozen=True, slots=True, eq=False)
class Interface:
    """What the analysis and the training agree on. The shapes are those of one row, without the batch."""

    name: str
    inputs: Mapping[str, tuple[int, ...]]
    outputs: Mapping[str, tuple[int, ...]]
    # Larger batches fall out of the processor's cache and get slower again.
    largest_batch: int
    has_any_duration: bool = False  # the first input may be longer or shorter than stated

    @property
    def file_name(self) -> str:
        return f"{self.name}.onnx"


class Network:
    """A trained network, loaded and checked against its interface."""

    def __init__(
        self, interface: Interface, model: Path | bytes, weights: Mapping[str, Samples] = {}
    ) -> None:
        """`weights` are for a `model` that was saved without them."""
        # Its builds otherwise report usage to their maker, and this computer holds health data.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.enable_mem_pattern = False  # it would keep a plan for every size of batch, and gains nothing
        options.log_severity_level = 4
        # onnxruntime may go on reading them where they lie.
        self._weights = [onnxruntime.OrtValue.ortvalue_from_numpy(each) for each in weights.values()]
        if weights:
            options.add_external_initializers(list(weights), self._weights)
        self._session: Any = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
        self._interface = interface
        self._output_names = list(interface.outputs)
        declared = {each.name: each.shape[1:] for each in self._session.get_inputs()}
        self.input_shapes = {
            name: tuple(declared[name]) if OWN_SIZE in shape else shape
            for name, shape in interface.inputs.items()
        }
        self._check_outputs()

    def run(self, *inputs: Samples) -> Sequence[Samples]:
        """The outputs for these inputs, both in the interface's order and with the rows first."""
        rows, most = len(inputs[0]), self._interface.largest_batch
        if rows <= most:
            outputs: list[Samples] = self._session.run(
                self._output_names, dict(zip(self.input_shapes, inputs, strict=True))
            )
            return outputs
        parts = [self.run(*(each[first : first + most] for each in inputs)) for first in range(0, rows, most)]
        return [np.concatenate(output) for output in zip(*parts, strict=True)]

    def _check_outputs(self) -> None:
        """Compiled code reads them, and checks no bounds."""
        outputs = self.run(*(np.zeros((2, *shape), np.float32) for shape in self.input_shapes.values()))
        for (name, shape), output in zip(self._interface.outputs.items(), outputs, strict=True):
            fits = OWN_SIZE in shape or output.shape == (2, *shape)
            if not fits or not np.isfinite(output).all():
                raise ValueError(f"`{name}` must be {shape} finite numbers")


@functools.lru_cache(maxsize=64)
def load_network(interface: Interface, model_dir: Path | None) -> Network:
    """The network in `model_dir` if it has one, and otherwise the shipped one."""
    if weights := npz_networks.read_weights(interface.name, model_dir):
        return Network(interface, npz_networks.graph(interface.name), weights)
    path = model_path(interface.file_name, model_dir)
    try:
        return Network(interface, path)
    except Exception as error:  # onnxruntime's errors share no narrower base
        cause = str(error).partition("\n")[0]
        raise ConfigError(
            f"{path} is not an ONNX model that fits this release ({cause}); make it with `patchwatch train`"
        ) from error


@dataclass(slots=True, eq=False)
class Call:
    """Some rows for a network, and their outputs once it has been answered."""

    network: Network
    inputs: tuple[Samples, ...]
    outputs: Sequence[Samples] = ()


# Work that pauses for its calls to be answered. It may also pause with none, to give other devices a turn.
Stages = Generator[Sequence[Call], None, _Result]


def answer(calls: Iterable[Call]) -> None:
    """Fill in the outputs, with one batch for each network and length of input."""
    batches: defaultdict[tuple[Network, tuple[int, ...]], list[Call]] = defaultdict(list)
    for call in calls:
        batches[call.network, call.inputs[0].shape[1:]].append(call)
    for (network, _), batch in batches.items():
        if len(batch) == 1:
            batch[0].outputs = network.run(*batch[0].inputs)
            continue
        outputs = network.run(*map(np.concatenate, zip(*[call.inputs for call in batch], strict=True)))
        end = 0
        for call in batch:
            first, end = end, end + len(call.inputs[0])
            call.outputs = [output[first:end] for output in outputs]


def run_alone(stages: Stages[_Result]) -> _Result:
    """The result of stages that share their batches with no others."""
    while True:
        try:
            calls = next(stages)
        except StopIteration as stop:
            result: _Result = stop.value
            return result
        answer(calls)
