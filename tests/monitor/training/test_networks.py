"""What is trained in torch is what runs without it."""

from itertools import islice

import numpy as np
import pytest
import torch
from click.testing import CliRunner

from drivers.errors import ConfigError, InputError
from monitor.analysis.beats.arrest_network import ARREST, SPAN_SAMPLES
from monitor.analysis.beats.detector_input import INPUT_RATE_HZ
from monitor.analysis.beats.detector_network import DETECTOR
from monitor.analysis.models import SHIPPED_DIR
from monitor.analysis.models.network import load_network
from monitor.analysis.quality import bilstm
from monitor.analysis.settings import AnalysisSettings
from monitor.cli.train import command
from monitor.training import verdict
from monitor.training.data import splits
from monitor.training.data.own_labels import read_labels
from monitor.training.networks import detector, export
from monitor.training.networks.arrest import ArrestNetwork
from monitor.training.networks.detector import DetectorNetwork
from monitor.training.networks.windows import PublishedWindowNetwork, WindowNetwork
from tests.support.released_models import released_models
from tests.support.signals import run, steady_ecg, white_noise


def settled(network):
    """With running statistics that differ from their defaults, so that folding them in is tested."""
    torch.manual_seed(0)
    for _ in range(3):
        network.train()(3 * torch.randn(4, 5 * INPUT_RATE_HZ) + 1)
    return network.eval()


@pytest.mark.parametrize("kind", [WindowNetwork, PublishedWindowNetwork])
def test_onnx_gives_what_torch_gives(kind, tmp_path):
    network = settled(kind())
    export.save(network, bilstm.BILSTM, tmp_path)
    for batch, seconds in ((1, 10), (19, 5)):
        scaled = torch.randn(batch, seconds * INPUT_RATE_HZ) * torch.rand(batch, 1) * 4
        expected = network(scaled).detach().numpy()
        assert bilstm.bilstm_logits(list(scaled.numpy()), tmp_path) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("release", [None, "1.0", "1.1"])
def test_the_detector_streams_what_torch_gives_at_once(release, tmp_path):
    model_dir = release and released_models(release, tmp_path)
    network, scaled = DetectorNetwork(), torch.randn(3, 12 * INPUT_RATE_HZ)
    network.load_state_dict(export.saved_weights(DETECTOR, model_dir))
    state = np.zeros((3, network.state_size), np.float32)
    expected = network(scaled, torch.tensor(state))[0].detach().numpy()
    assert expected.std() > 0.05
    streamed = []
    for piece in np.hsplit(scaled.numpy(), [INPUT_RATE_HZ, 5 * INPUT_RATE_HZ]):
        frames, state = load_network(DETECTOR, model_dir).run(piece, state)
        streamed.append(frames)
    assert np.hstack(streamed) == pytest.approx(expected, abs=1e-4)


def test_the_arrest_network_gives_what_torch_gives_in_either_polarity():
    network, scaled = settled(ArrestNetwork()), 3 * torch.randn(1, SPAN_SAMPLES)
    (found,) = export.runnable(network, ARREST).run(np.vstack([scaled, -scaled]))
    assert found == pytest.approx([network(scaled).item()] * 2, abs=1e-5)


def test_a_detector_of_another_shape_runs_with_no_other_change(tmp_path):
    class WithAFrameCounter(DetectorNetwork):
        state_size = DetectorNetwork.state_size + 1

        def forward(self, scaled, state):
            frames, rest = super().forward(scaled, state[:, 1:])
            return frames, torch.cat([state[:, :1] + 1, rest], dim=1)

    network = WithAFrameCounter()
    network.load_state_dict(export.saved_weights(DETECTOR, None))
    export.save(network, DETECTOR, tmp_path)
    assert load_network(DETECTOR, tmp_path).input_shapes["state"] == (network.state_size,)
    own = run(steady_ecg(10), settings=AnalysisSettings(model_dir=tmp_path))
    assert own.beat_times == pytest.approx(run(steady_ecg(10)).beat_times)


def test_a_network_with_other_outputs_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(detector, "OUTPUTS", 4)
    export.save(DetectorNetwork(), DETECTOR, tmp_path)
    with pytest.raises(ConfigError, match=r"`frames` must be.*`patchwatch train`"):
        run(steady_ecg(10), settings=AnalysisSettings(model_dir=tmp_path))


def test_the_shipped_bilstm_is_small():
    assert (SHIPPED_DIR / bilstm.BILSTM.file_name).stat().st_size < 2_000_000


def test_no_person_is_in_two_parts():
    for parts in (splits.MITDB, splits.VFDB):
        names = [name for part in parts.values() for name in part]
        assert len(names) == len(set(names))
    assert not {"118", "119", "201"} & {*splits.MITDB["train"], *splits.MITDB["validation"]}
    seconds = [second for spans in splits.NOISE_SPANS_S.values() for span in spans for second in range(*span)]
    assert len(seconds) == len(set(seconds))


@pytest.fixture
def labels(tmp_path):
    lines = ["Recording,start_s,end_s,usable,person"]
    for number in range(4):
        samples = np.r_[steady_ecg(15, 60 + 9 * number), white_noise(15, 0.8)]
        table = np.c_[np.arange(samples.size) / 250, samples]
        np.savetxt(tmp_path / f"{number}.csv", table, "%.4f", ",", header="time_s,ecg_mV", comments="")
        lines += [f"{number}.csv,0,15,yes,p{number}", f"{number}.csv,15,30,no,p{number}"]
    (tmp_path / "labels.csv").write_text("\n".join(lines))
    return tmp_path / "labels.csv"


def test_own_labels_are_split_by_person(labels):
    people = {part: {strip.person for strip in strips} for part, strips in read_labels(labels).items()}
    assert sorted(len(each) for each in people.values()) == [1, 1, 2]
    assert len(set().union(*people.values())) == 4


@pytest.mark.parametrize(
    ("line", "complaint"),
    [("0.csv,0,15,maybe", "yes or no"), ("0.csv,0,2,yes", "5 s or more"), ("absent.csv,0,15,yes", "line 10")],
)
def test_a_wrong_label_names_its_line(labels, line, complaint):
    labels.write_text(f"{labels.read_text()}\n{line}")
    with pytest.raises(InputError, match=complaint):
        read_labels(labels)


def test_training_on_own_labels_makes_models_that_the_core_uses(data, labels, tmp_path, monkeypatch):
    part_of, holter_strips = splits.part_of, verdict.holter_strips
    monkeypatch.setattr(splits, "part_of", lambda name: "test" if sum(name.encode()) % 9 else part_of(name))
    monkeypatch.setattr(verdict, "holter_strips", lambda *where: islice(holter_strips(*where), 30))
    monkeypatch.setitem(splits.MITDB, "train", ("207",))
    monkeypatch.setitem(splits.MITDB, "validation", ("114",))
    monkeypatch.setitem(splits.VFDB, "train", ("418",))
    # Only the sets that release 1.0 asked for.
    out, few = tmp_path / "models", tmp_path / "data"
    few.mkdir()
    for name in (
        "mitdb",
        "nstdb",
        "vfdb",
        "cinc2011_leads.npz",
        "cinc2017_strips.npz",
        "cinc2015_alarms.npz",
    ):
        (few / name).symlink_to(data / name)
    arguments = ["--data", str(few), "--labels", str(labels), "--out", str(out), "--steps", "12"]
    result = CliRunner().invoke(command, ["bilstm", "arrest", *arguments], catch_exceptions=False)
    assert "left out" in result.stdout
    assert "lacks ludb.npz" in result.stdout
    assert {path.name for path in out.iterdir()} == {"bilstm.onnx", "arrest.onnx", "verdict.npz"}
    own = run(steady_ecg(10), settings=AnalysisSettings(model_dir=out)).windows[0]
    assert own.usable
    assert own.quality != run(steady_ecg(10)).windows[0].quality
