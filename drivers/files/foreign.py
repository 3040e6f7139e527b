"""Formats that we know and do not read, each with the way to a file that we do."""

import re
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, slots=True)
class _Foreign:
    name: str
    cure: str
    start: bytes = b""  # a pattern for the first bytes
    endings: tuple[str, ...] = ()  # these count only for a file that is no text


_UNISENS = _Foreign(
    "a unisens recording",
    "read its ECG entry with pyunisens, and save it with numpy.save or as CSV",
    rb".{0,200}<unisens",
    (".unisens",),
)
_FORMATS = (
    _Foreign(
        "a Kardia (AliveCor) ATC file", "convert it to EDF or CSV, as with ATCpy", rb"ALIVE\0", (".atc",)
    ),
    _Foreign(
        "a DICOM file",
        "read its waveform with pydicom (waveform_array), and save it with numpy.save or as CSV",
        rb".{128}DICM",
        (".dcm", ".dicom"),
    ),
    _Foreign("an SCP-ECG file", "convert it to EDF with BioSig's save2gdf", rb".{16}SCPECG", (".scp",)),
    _Foreign(
        "a Biopac ACQ file",
        "save it as text or EDF in AcqKnowledge, or use bioread's acq2txt",
        b"",
        (".acq",),
    ),
    _UNISENS,
    _Foreign("a LabChart file", "export it as LabChart text", b"", (".adicht", ".adidat")),
    _Foreign("an MFER file", "convert it to EDF with BioSig's save2gdf", rb"@ +MFE?R ", (".mwf",)),
    _Foreign("a GDF file", "convert it to EDF with BioSig's save2gdf", rb"GDF \d\.\d"),
    _Foreign("an ISHNE annotation file", "open the .ecg file that goes with it", rb"ANN  1\.0"),
    _Foreign(
        "a FIT activity file, which has heart rates",
        "export the ECG's samples as CSV",
        rb"[\x0c\x0e].{7}\.FIT",
    ),
    _Foreign("an SQLite database", "export the table of samples as CSV", rb"SQLite format 3"),
    _Foreign(
        "a Python pickle, which can run code when opened",
        "save the samples with numpy.save",
        rb"\x80[\x02-\x05]",
    ),
    _Foreign("a zip archive, or a workbook cut short", "unpack it, or save it again", rb"PK\x03\x04"),
    _Foreign("a PDF, which holds a picture of the ECG", "export the samples as CSV", rb"%PDF"),
    _Foreign("a picture", "export the samples as CSV", rb"\x89PNG|\xff\xd8\xff"),
    _Foreign("compressed audio", "convert it to WAV", rb"fLaC|OggS|ID3[\x02-\x04]"),
)


def advice_on(path: Path, start: bytes, is_text: bool) -> str | None:
    """What the file or folder is and what to do about it, if its format is one of these."""
    folder = path if path.is_dir() else path.parent
    by_ending = [known for known in _FORMATS if path.suffix.lower() in known.endings and not is_text]
    by_start = [known for known in _FORMATS if known.start and re.match(known.start, start, re.DOTALL)]
    by_folder = [_UNISENS] if not is_text and (folder / "unisens.xml").is_file() else []
    return next(
        (f"this is {known.name}: {known.cure}" for known in (*by_ending, *by_start, *by_folder)), None
    )
