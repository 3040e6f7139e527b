import numpy as np
import pytest

from drivers.errors import InputError
from tests.support.recordings import ecg_mv, table

ECG = ecg_mv()
ROWS = np.arange(ECG.size)
SWAY = np.round(np.sin(ROWS / 20) + np.random.default_rng(0).normal(0, 0.05, ROWS.size), 3)

OTHERS = [
    *("SpO2", "SaO2 (%)", "Pleth", "PPG1", "Resp", "acc_x", "AccelZ", "ax", "Gyro Y", "temp", "Temperature"),
    *(
        "RR",
        "counter",
        "Packet",
        "battery",
        "ABP",
        "EEG Fpz-Cz",
        "Fp1",
        "C3-A2",
        "EMG chin",
    ),
    *("ecg_hr", "ECG status", "ECG_quality", "lead_off", "ecg_acc_x", "load [g]"),
]
NAMES = [
    *(
        "ECG",
        "ekg",
        "ECG1",
        "ecg_raw",
        "EcgWaveform",
        "ECG LL-RA",
        "EEG ECG-REF",
        "ЭКГ",
        "Lead I",
        "II",
        "MLII",
    ),
    *("V5", "aVF", "value", "Sample", "ch1", "A0", "voltage", "y"),
]


@pytest.mark.parametrize("name", OTHERS)
def test_another_signal_is_never_taken_even_when_it_is_alone_and_looks_like_ecg(opened, name):
    with pytest.raises(InputError, match=r"no ECG among .*--channel"):
        opened(table(f"time,{name}", ROWS / 250, ECG))


@pytest.mark.parametrize("name", NAMES)
def test_the_ecg_is_found_among_others(opened, name):
    recording = opened(table(f"n,time,acc_x,{name},SpO2", ROWS, ROWS / 250, SWAY, ECG, ROWS * 0 + 97))
    assert (recording.channel_names, recording.warnings) == ((name,), [])


@pytest.mark.parametrize("name", ["pulse", "heartrate", "Heart Rate", "HR", "heartbeat", "pulse_raw"])
def test_a_column_named_for_the_heart_is_taken_only_if_it_looks_like_ecg(opened, name):
    np.testing.assert_array_equal(opened(table(f"time,{name}", ROWS / 250, ECG)).read(), [ECG])
    if name != "heartbeat":
        for other in (SWAY, 60 + ROWS // 200):
            with pytest.raises(InputError, match="no ECG among"):
                opened(table(f"time,{name}", ROWS / 250, other))


def test_among_titled_sensors_an_unknown_one_must_look_like_ecg(opened):
    assert opened(table("time,Chest,Flow", ROWS / 250, ECG, SWAY)).channel_names == ("Chest",)
    with pytest.raises(InputError, match="no ECG among"):
        opened(table("time,Button,Flow", ROWS / 250, 5 * (ROWS % 300 < 9) + SWAY / 100, SWAY))


def test_without_names_the_ecg_is_told_by_its_look(opened):
    recording = opened(table("", ROWS % 256, ROWS / 250, SWAY, 96 + ROWS // 500, ROWS // 7 % 2, ECG))
    np.testing.assert_array_equal(recording.read(), [ECG])
    assert "column 6" in recording.warnings[0]


def test_a_counter_or_three_axes_alone_are_no_ecg(opened):
    for text in (table("", ROWS % 256), table("x,y,z", SWAY, SWAY, ECG)):
        with pytest.raises(InputError, match="no ECG among"):
            opened(text, rate_hz=250)


def test_a_flat_line_alone_is_left_for_the_analysis_to_judge(opened):
    np.testing.assert_array_equal(opened(table("", ROWS * 0 + 512), rate_hz=250).read(), [ROWS * 0 + 512])


def test_of_twelve_leads_three_are_chosen_and_a_flat_one_is_not(opened):
    leads = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
    recording = opened(table(",".join(leads), *(ECG * (lead != "V2") for lead in leads)), rate_hz=250)
    assert recording.channel_names == ("I", "II", "V5")
    assert "I, II, V5 of 12 ECG channels" in recording.warnings[0]


def test_channels_by_request(opened):
    text = table("time,ECG (mV),ECG (mV),Pleth", ROWS / 250, ECG, -ECG, SWAY)
    np.testing.assert_array_equal(opened(text, channels=["pleth", "2"]).read(), [SWAY, ECG])
    np.testing.assert_array_equal(opened(text, channels=["ECG #2"]).read(), [-ECG])
    np.testing.assert_array_equal(opened(text, channels=["ECG (mV)"]).read(), [ECG])
    with pytest.raises(InputError, match="no channel 'V1': the file has time, ECG, ECG #2, Pleth"):
        opened(text, channels=["V1"])


def test_channels_come_in_one_unit_and_the_user_has_the_last_word(opened):
    text = table("time,ecg1 [mV],ecg2 [uV]", ROWS / 250, ECG, np.round(ECG * 1000))
    assert opened(text).unit == "mV"
    np.testing.assert_allclose(opened(text).read(), [ECG, ECG])
    assert opened(text, unit="V").unit == "V"
    assert opened(table("time,ecg", ROWS / 250, ECG)).unit == "adu"


def test_opensignals_names_the_sensor_on_each_input(opened):
    header = '# {"00:01": {"sensor": ["EDA", "ECG"], "label": ["A1", "A2"], "column": ["nSeq", "A1", "A2"], '
    recording = opened(
        table(header + '"sampling rate": 1000}}\n# EndOfHeader', ROWS % 16, ECG, SWAY, delimiter="\t")
    )
    assert (recording.channel_names, recording.rate_hz) == (("A2",), 1000)


def test_an_input_under_another_sensors_name_is_taken_only_if_it_looks_like_ecg(opened):
    header = '# {"0": {"sensor": ["EMG"], "label": ["A1"], "column": ["nSeq", "A1"], "sampling rate": 250}}'
    recording = opened(table(header, ROWS % 16, ECG, delimiter="\t"))
    assert (recording.channel_names, "analyses A1" in recording.warnings[0]) == (("A1",), True)
    bursts = np.random.default_rng(0).normal(0, np.where(ROWS % 500 < 60, 1, 0.02))
    for other in (SWAY, bursts):
        with pytest.raises(InputError, match="no ECG among"):
            opened(table(header, ROWS % 16, other, delimiter="\t"))


@pytest.mark.parametrize("nameless", [1, 2, 3])
def test_empty_names_at_the_end_of_a_header_shift_no_name(opened, nameless):
    recording = opened(table("time,PPG,ECG" + "," * nameless, ROWS / 250, SWAY, ECG, *[SWAY] * nameless))
    np.testing.assert_array_equal(recording.read(), [ECG])


@pytest.mark.parametrize(("units", "unit"), [("s,-", "mV"), ("s,", "mV"), ("s,a.u.", "mV"), ("s,uV", "uV")])
def test_only_a_real_unit_below_a_name_replaces_the_one_in_it(opened, units, unit):
    recording = opened(table(f"time_s,ecg_mV\n{units}", ROWS / 250, ECG))
    assert (recording.channel_names, recording.unit) == (("ecg_mV",), unit)


@pytest.mark.parametrize("bits", [12, 16, 24, 32])
def test_signed_samples_saved_as_unsigned_get_their_sign_back(opened, bits):
    counts = np.round(ECG * 1000).astype(int)
    recording = opened(table("time,ecg", ROWS / 250, counts % 2**bits))
    assert f"wraps round at {bits} bits" in recording.warnings[0]
    np.testing.assert_array_equal(recording.read(), [counts])


def test_a_lead_that_swings_from_rail_to_rail_is_not_taken_for_a_lost_sign(opened):
    counts = np.where(ROWS < 500, ROWS // 3 % 2 * 1023, np.round(ECG * 100 + 300)).astype(int)
    np.testing.assert_array_equal(opened(table("time,ecg", ROWS / 250, counts)).read(), [counts])
