"""Which of a file's signals are ECG: by name where there is one, else by their look."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import MAX_CHANNELS
from drivers.errors import InputError
from drivers.files.units import is_other_unit, is_unit, milli_g_per, seconds_per, voltage_power

_ECG = re.compile(r"e[ck]g|[eé]le[ck]tro[ck]ardio|экг|心电|心電|심전도")
_LEAD = re.compile(
    r"(?:(?:lead|ableitung|derivation|derivacion|ml|mod|d) ?)?(?:i{1,3}|av[rlf]|v ?[1-9]?r?)"
    r"|(?:lead|ml|mcl|mv|cm|cc|cs) ?[1-6]|lead(?: [a-z])?|mcl|ll ra|la ra|ll la"
)
# Said of an ECG rather than being one: `ECG status`, `ecg_hr`, `lead_off`.
_DERIVED = re.compile(
    r"\b(?:time\w*|date\w*|zeit\w*|index|idx|n? ?seq\w*|counter|cnt|packet\w*|frame"
    r"|status\w*|state|flags?|valid\w*|quality|sqi|confidence|off|lo[dp]?|contact|marker\w*|events?"
    r"|labels?|annot\w*|trig\w*|peaks?|beats?|hr\w?|heart ?rate|rate|bpm|puls\w*|rri?|ibi|edr|resp\w*)\b"
)
_OTHER_SIGNAL = re.compile(
    r"\b(?:s[ap]? ?o ?2|oxy\w*|osat|sat|pleth\w*|ppg\w*|bvp|red|ir|green|a[ck]c\w*|acel\w*|beschl\w*"
    r"|gyr\w*|mag|magnet\w*|[agm] ?[xyz]|id|nr|no$"
    r"|num\w*|motion|activity|steps?|pos(?:ition|ture)?|temp(?!s|o\b)\w*|breath\w*|\w*flow|thor\w*"
    r"|abd\w*|snor\w*|nasal|abp|art|bp|nibp|pap|cvp|icp|press\w*|co ?2|eeg|[elr]o[gc]|emg|chin|leg|eda|gsr"
    r"|scg|pcg|lux|light|sound|audio|mic|stim\w*|sync\w*|volume|force"
    r"|batt\w*|vbat\w*|rssi|digital|not used|unused|other|aux"
    r"|(?:fp|af|fc|cp|po|[fcpto]) ?(?:z|\d\d?)(?: (?:[am] ?[12]|ref|[fcpto]p? ?[z\d]))?$)\b"
)
# People call an ECG this, as well as the rate that is worked out from one.
_HEART = re.compile(
    r"(?:raw )?(?:puls[eo]?|hr|bpm|heart ?(?:rate|beats?)|beats?)"
    r"(?: (?:raw|signal|sensor|value|data|\w?v))*"
)
# These say nothing about what was measured.
_GENERIC = re.compile(
    r"(?:(?:ch|chan|channel|kanal|canal|col|column|signal|sig|samples?|values?|val|wert|valor|data|raw"
    r"|volt|voltage|amplitude|analog|adc|ads|in|input|exg|reading|sensor|[a-z]|[mu]v|\d+)(?: |$))+"
)
_AXIS = re.compile(r"(?:^| )(a[ck]?c[a-z]*?|a)? ?([xyz]) ?(?:axis)?(a[ck]?c[a-z]*)?(?= |$)")
_ACCELEROMETER = re.compile(r"\b(?:a[ck]c\w*|acel\w*|beschl\w*|xl)\b")
BRACKETED = re.compile(r" ?[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]")
_SUFFIXED = re.compile(r".*(?:_|/|, ?| in |[ -](?=\S\S))([^\s_/]+)")
_ACC_SUFFIXED = re.compile(r"(.+?)[_ ,/-]+(m?g|m[_/]?p?s[_^/-]?[2s])", re.IGNORECASE)
# Shimmer names the inputs of its biopotential amplifier EMG, whatever is wired to them.
_GENERAL_INPUT = re.compile(r"emg ch ?\d \d+ bit")
# Three leads that look at the heart from different sides come first.
_BEST_LEADS = ("ii", "mlii", "v 2", "v 5", "i", "v 1")
_SPIKY = 6.0


@dataclass(frozen=True, slots=True)
class Signal:
    name: str
    unit: str = ""  # as the file spells it
    rate_hz: float = 0.0  # only where a file's signals can differ in it
    fault: str = ""  # why it cannot be read
    sensor: str = ""  # what the file says it is, beside its name


def words(name: str) -> str:
    """`accX_raw2` -> `acc x raw 2`."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", text.lower()))


def labelled(label: str, unit: str = "") -> Signal:
    """A signal from a heading that may hold its unit: `ECG [mV]`, `ecg_mV`, `elapsedSeconds`."""
    label = " ".join(unicodedata.normalize("NFKC", label[:200]).split())
    for bracket in BRACKETED.finditer(label):
        if is_unit(bracket[1]):
            return Signal(label.replace(bracket[0], "") or label, bracket[1])
    if unit:
        unit = unit[1:-1] if unit[0] + unit[-1] in ("()", "[]") else unit.removeprefix("in ")
        # A dash or another filler in a row of units does not take away the one in the name.
        is_measure = voltage_power(unit) is not None or seconds_per(unit) or is_other_unit(unit)
        return Signal(label, unit if is_measure else labelled(label).unit or unit)
    if (found := _ACC_SUFFIXED.fullmatch(label)) and axis_of(Signal(found[1], found[2])):
        return Signal(label, found[2])
    suffix = found[1] if (found := _SUFFIXED.fullmatch(label)) else ""
    ending = words(label).split()[1:]
    whole = label if len(label) > 1 or label in "sS" else ""
    for text in (whole, suffix, *ending[-1:], "".join(ending[-2:])):
        is_voltage = voltage_power(text) is not None and (len(text) > 1 or text == suffix)
        if is_voltage or seconds_per(text) is not None:
            return Signal(label, text)
    return Signal(label)


def axis_of(signal: Signal) -> tuple[str, str] | None:
    """The rest of the name and the axis, for one of an accelerometer: `ACC_X`, `ay`, `Z [mg]`."""
    name = words(signal.name)
    if not (found := _AXIS.search(name)):
        return None
    rest = f"{name[: found.start()]} {name[found.end() :]}".strip()
    is_bare = bool(milli_g_per(signal.unit)) and rest in ("", words(signal.unit))
    is_named = bool(found[1] or found[3] or _ACCELEROMETER.search(name))
    return (rest, found[2]) if is_named or is_bare else None


def with_unique_names(signals: Sequence[Signal]) -> list[Signal]:
    seen: Counter[str] = Counter()
    unique = []
    for number, signal in enumerate(signals, 1):
        name = "".join(filter(str.isprintable, signal.name)).strip()[:80] or f"column {number}"
        seen[name] += 1
        unique.append(replace(signal, name=name if seen[name] == 1 else f"{name} #{seen[name]}"))
    return unique


def choose_channels(
    signals: Sequence[Signal], wanted: Sequence[str], preview: Callable[[int], NDArray[np.float64]]
) -> tuple[list[int], list[str]]:
    """The positions of the signals to analyse, and warnings. `preview` gives a signal's first samples."""
    if wanted:
        return _by_request(signals, wanted), []
    named = [at for at, signal in enumerate(signals) if is_named_ecg(signal)]
    has_axes = {"x", "y", "z"} <= {words(signal.name) for signal in signals}
    possible = named or [at for at, signal in enumerate(signals) if _may_be_ecg(signal, has_axes)]
    warnings = [f"{signals[at].name} is left out: {signals[at].fault}" for at in named if signals[at].fault]
    readable = [at for at in possible if not signals[at].fault]
    if named and not readable:
        raise InputError(f"{signals[named[0]].name} cannot be read: {signals[named[0]].fault}")
    is_guess = False
    if not named:
        readable = [at for at in readable if not is_counter(preview(at))]
        # One alone is taken however it looks: its lead may be off, which the analysis will say.
        if is_guess := len(readable) > 1:
            readable = _by_look(readable, preview)
        elif readable and _is_one_of_many_titles(signals, readable[0]):
            readable = [at for at in readable if _looks_like_ecg(preview(at))]
        if not readable:
            hearts = [
                at for at, one in enumerate(signals) if _HEART.fullmatch(words(one.name)) and not one.fault
            ]
            # An app's menu of sensors is easily left as it was.
            mislabelled = [
                at for at, one in enumerate(signals) if one.sensor and not one.fault and _peaks(preview(at))
            ]
            readable, is_guess = [at for at in hearts + mislabelled if _looks_like_ecg(preview(at))], True
    if not readable:
        faults = "".join(
            f" ({signals[at].name}: {signals[at].fault})" for at in possible[:1] if signals[at].fault
        )
        raise InputError(f"no ECG among {listed(signals)}{faults}: if one of them is, name it with --channel")
    fastest_hz = max(signals[at].rate_hz for at in readable)
    chosen = [at for at in readable if signals[at].rate_hz == fastest_hz]
    if named and len(chosen) > MAX_CHANNELS:
        chosen.sort(key=lambda at: (_is_flat(preview(at)), _lead_rank(signals[at])))
    chosen = sorted(chosen[:MAX_CHANNELS])
    used = listed([signals[at] for at in chosen])
    if named and len(chosen) < len(readable):
        warnings.append(f"{used} of {len(readable)} ECG channels are analysed: choose others with --channel")
    elif is_guess:
        warnings.append(f"no channel is named as ECG, so this analyses {used}: choose others with --channel")
    return chosen, warnings


def is_counter(values: NDArray[np.float64]) -> bool:
    """Whether it only climbs, or climbs in equal steps and wraps."""
    steps = np.diff(values[np.abs(values) < 1e30])
    moves = steps[steps != 0]
    if moves.size < 3:
        return False
    return bool(np.mean(moves > 0) > 0.98 or np.mean(moves == abs(np.median(moves))) > 0.85)


def _by_request(signals: Sequence[Signal], wanted: Sequence[str]) -> list[int]:
    chosen = list(dict.fromkeys(_find(signals, name) for name in wanted))
    for at in chosen:
        if signals[at].fault:
            raise InputError(f"{signals[at].name} cannot be read: {signals[at].fault}")
    if len({signals[at].rate_hz for at in chosen}) > 1:
        raise InputError(f"{listed([signals[at] for at in chosen])} differ in rate: analyse them one by one")
    return chosen


def _find(signals: Sequence[Signal], name: str) -> int:
    exact = [at for at, signal in enumerate(signals) if signal.name == name]
    loose = [
        at
        for at, signal in enumerate(signals)
        if words(name) in (words(signal.name), words(f"{signal.name} {signal.unit}"))
    ]
    numbered = [at for at in range(len(signals)) if name == str(at + 1)]
    if found := exact or loose or numbered:
        return found[0]
    raise InputError(f"no channel {name!r}: the file has {listed(signals)}")


def is_named_ecg(signal: Signal) -> bool:
    name = words(signal.name)
    if _DERIVED.search(name) or is_other_unit(signal.unit):
        return False
    if signal.sensor:
        return bool(_ECG.search(signal.sensor.lower()))
    if found := _ECG.search(name):
        # After the word, another signal's name says what the column is: `ecg_acc_x`.
        return not _OTHER_SIGNAL.search(name[found.end() :]) and not name.endswith(("noise", " t", " ts"))
    # Without a unit, these are far more often an index and a value than leads.
    own = signal.name.rpartition(".")[2]  # without its group
    return bool(_LEAD.fullmatch(words(own))) and (own not in ("i", "v") or bool(signal.unit))


def is_named_otherwise(signal: Signal) -> bool:
    """Whether its name or unit says that it is no ECG."""
    return not is_named_ecg(signal) and not _may_be_ecg(signal, has_axes=False)


def _may_be_ecg(signal: Signal, has_axes: bool) -> bool:
    name = words(signal.name)
    if signal.sensor or _DERIVED.search(name) or is_other_unit(signal.unit) or axis_of(signal):
        return False
    if has_axes and name in ("x", "y", "z"):  # acceleration, or Frank's leads
        return voltage_power(signal.unit) is not None
    return bool(_GENERAL_INPUT.search(name)) or not _OTHER_SIGNAL.search(name)


def _is_one_of_many_titles(signals: Sequence[Signal], at: int) -> bool:
    """Where every sensor has a title, one that we do not know is most likely another sensor."""
    has_others = any(_OTHER_SIGNAL.search(words(signal.name)) for signal in signals if not signal.fault)
    name = words(signals[at].name)
    return has_others and not _GENERIC.fullmatch(name) and not _GENERAL_INPUT.search(name)


def _looks_like_ecg(values: NDArray[np.float64]) -> bool:
    values = values[np.abs(values) < 1e30]
    return _is_waveform(values) and _spikiness(values) > _SPIKY and not _is_two_levels(values)


def _peaks(values: NDArray[np.float64]) -> bool:
    """Whether it peaks further to one side, as QRS complexes do and bursts of muscle do not."""
    values = values[np.abs(values) < 1e30]
    parts = [part - part.mean() for part in np.array_split(values, values.size // 2000 + 1) if part.size]
    skews = [np.mean(part**3) / (np.mean(part**2) ** 1.5 + 1e-300) for part in parts]
    return bool(skews and abs(np.median(skews)) > 0.5)


def _is_two_levels(values: NDArray[np.float64]) -> bool:
    """As a trigger is, or a switch read through an analogue input."""
    low, high = np.percentile(values, [0.5, 99.5])
    counts = np.bincount((np.clip(values - low, 0, high - low) * 39.9 / (high - low + 1e-30)).astype(int))
    return bool(np.sort(counts)[-3:].sum() > 0.95 * values.size)


def _by_look(possible: list[int], preview: Callable[[int], NDArray[np.float64]]) -> list[int]:
    """Those with QRS-like spikes, the spikiest first; failing that, any waveform."""
    spikiness = {}
    for at in possible:
        values = preview(at)
        values = values[np.abs(values) < 1e30]
        if _is_waveform(values):
            spikiness[at] = _spikiness(values)
    spiky = [at for at in spikiness if spikiness[at] > _SPIKY]
    return sorted(spiky, key=lambda at: -round(spikiness[at])) or list(spikiness)


def _is_waveform(values: NDArray[np.float64]) -> bool:
    """Not a switch, nor a slow reading repeated on every row."""
    return np.unique(values).size > 8 and float(np.mean(np.diff(values) != 0)) > 0.1


def _spikiness(values: NDArray[np.float64]) -> float:
    """The kurtosis of the slope in a typical stretch: 1.5 for a sine, 3 for noise, tens for an ECG."""
    slope = values[2:] - values[:-2]
    parts = [part - part.mean() for part in np.array_split(slope, max(1, slope.size // 2000))]
    return float(np.median([np.mean(part**4) / (np.mean(part**2) ** 2 + 1e-300) for part in parts]))


def _is_flat(values: NDArray[np.float64]) -> bool:
    return np.unique(values).size <= 2


def _lead_rank(signal: Signal) -> int:
    name = re.sub(r"^(?:(?:e[ck]g|lead) )+", "", words(signal.name))
    return _BEST_LEADS.index(name) if name in _BEST_LEADS else len(_BEST_LEADS)


def listed(signals: Sequence[Signal]) -> str:
    return ", ".join(signal.name for signal in signals[:30]) + (", ..." if len(signals) > 30 else "")
