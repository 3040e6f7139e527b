"""The public sets: who publishes each, on what terms, and what it becomes in the data directory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from monitor.training.data import splits
from monitor.training.download import converters, publishers
from monitor.training.download.converters import Arrays
from monitor.training.download.fetcher import Download, Fetcher


@dataclass(frozen=True, slots=True)
class PublicSet:
    name: str
    credit: str
    downloads: Callable[[Fetcher], list[Download]]
    # By the name of the file that each makes. Without any, the downloads are kept as they are, under `name`.
    converters: Mapping[str, Callable[[Path], Arrays]] = field(default_factory=dict)

    def paths(self, data_dir: Path) -> list[Path]:
        return [data_dir / name for name in self.converters or [self.name]]


def _records(project: str, pattern: str) -> Callable[[Fetcher], list[Download]]:
    return lambda fetcher: publishers.physionet_records(fetcher, project, pattern)


# `splits.dealt` gives each person a part by their place among these, so one more would move the others.
_CUDB = (3, 5, 6, 8, 9, 11, 12, 14, 15, 17, 18, 20, 21, 23, 24, 26, 27, 29, 30, 32, 33, 35)

# The project has no release, and renamed its lists: each is taken from a commit that is known to hold it.
_ECGASSESS_COMMITS = (
    "0977f8b1a817ec366ba5fa6b97a682a4b81f41be",
    "458727de118ff37f49303118efc42f45a7c150d7",
    "4924798b396ee1a13c42299e2d031592a8f1dafb",
)
_ECGASSESS = {
    "1.names": (0, "Training Data Set/Training 50 acceptable recording names"),
    "1.labels": (0, "Training Data Set/Annotation Training Set acceptable"),
    "2.names": (1, "Training Data Set/Training 50 Group II recording names"),
    "2.labels": (1, "Training Data Set/Annotation Training Set Group II"),
    "3.names": (2, "Testing Data Set/Testing 175 Group I recording names"),
    "3.labels": (1, "Testing Data Set/Annotation Testing Set Group I"),
    "4.names": (0, "Testing Data Set/Testing 175 unacceptable recording names"),
    "4.labels": (0, "Testing Data Set/Annotation Testing Set unacceptable"),
}


def _cinc2011(fetcher: Fetcher) -> list[Download]:
    labels = [
        publishers.github("LinusKra/ECGAssess", _ECGASSESS_COMMITS[commit], f"Lists/{path}.txt", name)
        for name, (commit, path) in _ECGASSESS.items()
    ]
    return labels + publishers.physionet_challenge(fetcher, "challenge-2011/1.0.0", "set-a.tar.gz")


SETS = (
    PublicSet(
        "mitdb",
        "MIT-BIH Arrhythmia Database; PhysioNet, ODC-By",
        _records("mitdb/1.0.0", r"\d+\.(hea|dat|atr)"),
    ),
    PublicSet(
        "nstdb",
        "MIT-BIH Noise Stress Test Database; PhysioNet, ODC-By",
        _records("nstdb/1.0.0", r"(bw|em|ma|11[89]e(12|06|00|_6))\.(hea|dat|atr)"),
    ),
    PublicSet(
        "vfdb",
        "MIT-BIH Malignant Ventricular Ectopy Database; PhysioNet",
        _records("vfdb/1.0.0", rf"({'|'.join(chain(*splits.VFDB.values()))})\.(hea|dat|atr)"),
    ),
    PublicSet(
        "cinc2011",
        "Challenge 2011, set A; PhysioNet. Labelled by the ECGAssess project, which states no terms",
        _cinc2011,
        {"cinc2011_leads.npz": converters.cinc2011},
    ),
    PublicSet(
        "cinc2015",
        "Challenge 2015; PhysioNet, ODC-By",
        lambda fetcher: publishers.physionet_challenge(fetcher, "challenge-2015/1.0.0", "training.zip"),
        {"cinc2015_alarms.npz": converters.cinc2015, "cinc2015_vt_alarms.npz": converters.cinc2015_vt},
    ),
    PublicSet(
        "cinc2017",
        "Challenge 2017; PhysioNet, ODC-By",
        lambda fetcher: publishers.physionet_challenge(
            fetcher, "challenge-2017/1.0.0", "training2017.zip", "REFERENCE-v3.csv"
        ),
        {"cinc2017_strips.npz": converters.cinc2017},
    ),
    PublicSet(
        "cudb",
        "Creighton University Ventricular Tachyarrhythmia Database, Nolle et al. 1986; PhysioNet",
        _records("cudb/1.0.0", rf"cu({'|'.join(f'{number:02}' for number in _CUDB)})\.(hea|dat|atr)"),
        {"cudb.npz": converters.cudb},
    ),
    PublicSet(
        "afdb",
        "MIT-BIH Atrial Fibrillation Database; PhysioNet",
        _records("afdb/1.0.0", r"\d+\.(atr|qrs)"),
        {"afdb_intervals.npz": converters.afdb},
    ),
    PublicSet(
        "afpdb",
        "PAF Prediction Challenge, Moody et al. 2001; PhysioNet",
        _records("afpdb/1.0.0", r"[npt]\d+\.(hea|dat)"),
        {"afpdb_half_hours.npz": converters.afpdb},
    ),
    PublicSet(
        "ludb",
        "Lobachevsky University Database, Kalyakulina et al. 2020; PhysioNet, ODC-By",
        _records("ludb/1.0.1", r"data/\d+\.\w+"),
        {"ludb.npz": converters.ludb},
    ),
    PublicSet(
        "cardially",
        "Cardially, Benini et al. 2020; Mendeley Data, reported as CC BY 4.0",
        lambda fetcher: publishers.mendeley(fetcher, "wpr5nzyn2z", 1, "cardially-ecg-dataset.zip"),
        {"cardially.npz": converters.cardially},
    ),
    PublicSet(
        "mimic",
        "MIMIC PERform AF, Charlton et al. 2022, labelled by Bashar et al.; Zenodo, ODbL",
        lambda fetcher: publishers.zenodo(
            fetcher, 6807403, "mimic_perform_af_csv.zip", "mimic_perform_non_af_csv.zip"
        ),
        {"mimic_perform_af.npz": converters.mimic_perform_af},
    ),
    PublicSet(
        "umafall",
        "UMAFall, Casilari et al. 2017; figshare, reported as CC BY 4.0",
        lambda fetcher: publishers.figshare(fetcher, 4214283, "UMAFall_Dataset_corrected_version.zip"),
        {"umafall_chest.npz": converters.umafall},
    ),
)

# Scored on or tested with. Only the breathing network is trained on any of it, on BIDMC.
NOT_DOWNLOADED = {
    "wearable_motion.npz": "its repository has no release, and its labels differ between commits",
    "troika_running.npz": "it states no licence, and no download with a checksum is known",
    "fieldwiz_sport.npz": "its repository has no release, and offers it for evaluation only",
    "cortrium_patch.npz": "it states no licence",
    "trunk_movement.npz": "two of its three sources state no licence",
    "breathing.npz": "two of its three sources are offered for research only, and no converter reads BIDMC",
    "field3": "test inputs, shortened from files of many owners",
    "exports": "test inputs, shortened from files of many owners",
    "field": "test inputs, shortened from files of many owners",
    "polar_h10_frames.hex": "a test input, on no stated terms",
}
