"""From torch to the ONNX files that the monitor runs, and their weights back again."""

import io
import warnings
from pathlib import Path

import onnx
import torch
from torch import Tensor, nn

from monitor.analysis.models import model_path, npz_networks
from monitor.analysis.models.network import OWN_SIZE, Interface, Network, load_network


def to_onnx(network: nn.Module, interface: Interface) -> bytes:
    """A network with a state says how large that is, in `state_size`."""
    examples = tuple(
        torch.zeros(2, *(getattr(network, "state_size") if size == OWN_SIZE else size for size in shape))  # noqa: B009
        for shape in interface.inputs.values()
    )
    axes = {name: {0: "batch"} for name in (*interface.inputs, *interface.outputs)}
    if interface.has_any_duration:
        axes[next(iter(interface.inputs))][1] = "samples"
    file = io.BytesIO()
    with warnings.catch_warnings():
        # The tracing exporter warns of its age and of LSTM batch sizes; a test holds its output to torch's.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network.eval(),
            examples,
            file,  # type: ignore[arg-type]
            input_names=list(interface.inputs),
            output_names=list(interface.outputs),
            dynamic_axes=axes,
            dynamo=False,
            # The weights then keep their names, so that training can go on from them.
            do_constant_folding=False,
        )
    return file.getvalue()


def runnable(network: nn.Module, interface: Interface) -> Network:
    """The network as the monitor would run it."""
    return Network(interface, to_onnx(network, interface))


def save(network: nn.Module, interface: Interface, out_dir: Path) -> None:
    out_dir.mkdir(parents=True, exist_ok=True)
    (out_dir / interface.file_name).write_bytes(to_onnx(network, interface))
    load_network.cache_clear()


def saved_weights(interface: Interface, model_dir: Path | None) -> dict[str, Tensor]:
    """Of the network that the monitor would run with this `model_dir`, for `load_state_dict`."""
    weights = npz_networks.read_weights(interface.name, model_dir)
    if weights is None:
        graph = onnx.load(model_path(interface.file_name, model_dir)).graph
        weights = {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
    return {name: torch.tensor(array) for name, array in weights.items()}
