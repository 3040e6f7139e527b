"""Fuzzes the file readers: `python -m fuzz.readers CORPUS_DIR -max_total_time=300`."""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import edfio
import numpy as np

with atheris.instrument_imports(include=["drivers"]):
    from drivers.errors import InputError
    from drivers.files import open_recording

_SIGNAL_FILE = np.arange(300, dtype="<i2").tobytes()


def seeds() -> list[bytes]:
    """The first byte of an input chooses the kind of file."""
    values = [(n * n * 37 % 101 - 50) / 100 for n in range(30)]
    tables = [
        "time (s),ECG [mV],SpO2\n" + "".join(f"{n / 250},{v},97\n" for n, v in enumerate(values)),
        "Zeit;EKG\n" + "".join(f"04.03.2024 23:59:59,{n * 4:03};{v}\n" for n, v in enumerate(values)),
        "Sample Rate,512 hertz\nUnit,µV\n\n" + "".join(f"{v}\n".replace(".", ",") for v in values),
        "timestamp\tch1\tch2\n" + "".join(f"{n // 5 * 20}\t{v}\t{n % 7}\n" for n, v in enumerate(values)),
        '# {"a": {"column": ["nSeq", "A1"], "label": ["A1"], "sensor": ["ECG"], "sampling rate": 1000}}\n'
        + "".join(f"{n % 16} {v}\n" for n, v in enumerate(values)),
    ]
    headers = [
        "a 2 360 100\na.dat 212 200(3)/mV 11 1024 0 0 0 MLII\na.dat 212 200 11 1024 0 0 0 V5\n",
        "a 1 125\na.dat 16x2+4 10/uV\n",
        "a/3 1 250 250\nb 100\n~ 50\nb 100\n",
    ]
    signals = [edfio.EdfSignal(np.array(values), 100, label=name) for name in ("ECG", "ch2")]
    edf = edfio.Edf(signals, data_record_duration=0.1, annotations=[]).to_bytes()
    return [
        *(kind + table.encode() for table in tables for kind in (b"\0", b"\1")),
        *(b"\2" + header.encode() for header in headers),
        *(b"\3" + edf.replace(b"EDF+C", variant) for variant in (b"EDF+C", b"EDF+D")),
    ]


def read(directory: Path, data: bytes) -> None:
    """A file is read as it promised, or refused on one line. Anything else is a finding."""
    name, rate_hz = [("a.csv", None), ("a.csv", 250), ("a.hea", None), ("a.edf", None)][sum(data[:1]) % 4]
    (directory / name).write_bytes(data[1:])
    try:
        recording = open_recording(directory / name, rate_hz=rate_hz)
        position = 0
        for chunk in recording.chunks():
            assert chunk.index >= position
            assert chunk.channels == len(recording.channel_names) <= 3
            assert 100 <= chunk.rate_hz <= 2000
            assert not np.isinf(chunk.samples).any()
            position = chunk.end_index
        assert position == round(recording.duration_s * recording.rate_hz)
    except InputError as error:
        assert "\n" not in str(error)


def main() -> None:
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("error", UserWarning)
    corpus = Path(sys.argv[1])
    if not corpus.is_file():  # a file is a finding to run again
        corpus.mkdir(parents=True, exist_ok=True)
        for number, seed in enumerate(seeds()):
            (corpus / f"seed-{number}").write_bytes(seed)
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "a.dat").write_bytes(_SIGNAL_FILE)
        Path(directory, "b.hea").write_text("b 1 250 100\na.dat 16 200 16 0 0 0 0 II\n")
        atheris.Setup([*sys.argv, "-max_len=4096", "-timeout=20"], lambda data: read(Path(directory), data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
