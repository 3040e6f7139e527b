"""Builds the asked-for models in the order in which they rest on each other."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from drivers.chunk import Chunk
from monitor.analysis.beats.detector_network import DETECTOR
from monitor.analysis.models.network import load_network
from monitor.analysis.settings import AnalysisSettings
from monitor.analysis.stream.analyzer import Analyzer
from monitor.model.events import Window
from monitor.training import arrest, bilstm, breathing, context, detector, grade, validity, verdict
from monitor.training.data import corpus
from monitor.training.data.breaths import BREATHING_FILE
from monitor.training.data.corpus import Strip
from monitor.training.data.own_labels import read_labels
from monitor.training.examples.strips import Examples


def _share_right(strips: Sequence[Strip], model_dir: Path | None) -> float:
    right = []
    for strip in strips:
        analyzer = Analyzer(AnalysisSettings(model_dir=model_dir))
        events = (
            analyzer.feed(Chunk(samples=strip.samples, rate_hz=strip.rate_hz, unit="mV")) + analyzer.finish()
        )
        right += [each.usable == strip.usable for each in events if isinstance(each, Window)]
    return float(np.mean(right))


def rebuild(
    names: Collection[str],
    data_dir: Path,
    out_dir: Path,
    labels: Path | None = None,
    preset: bilstm.Preset = "compact",
    steps: int | None = None,
    resume: bool = False,
) -> Iterator[str]:
    """Yields a line about each thing done."""
    # These networks are too small to gain from threads, and one thread gives the same model each time.
    torch.set_num_threads(1)
    own = read_labels(labels) if labels else {}
    if {"detector", "arrest", "bilstm"} & set(names):
        examples = Examples(data_dir, "train")
        if examples.missing:
            yield f"{data_dir} lacks {', '.join(examples.missing)}, so the networks learn less"
        if "detector" in names:
            detector.train(examples, out_dir, steps or detector.STEPS, resume=resume)
            yield "trained the beat detector"
        if {"arrest", "bilstm"} & set(names):
            examples.label_beats(load_network(DETECTOR, out_dir))
        if "arrest" in names:
            arrest.train(examples, out_dir, steps or arrest.STEPS)
            yield "trained the arrest network"
        if "bilstm" in names:
            bilstm.train(examples, out_dir, steps, preset, corpus.strip_leads(own.get("train", [])))
            yield "trained the BiLSTM"
        verdict.train(data_dir, out_dir, own.get("validation", []))
        yield "fitted the verdict that joins the methods"
    if "context" in names:
        context.train(data_dir, out_dir, steps or context.STEPS)
        yield "trained the context model"
    if "breathing" in names and not (data_dir / BREATHING_FILE).exists():
        yield f"{data_dir} lacks {BREATHING_FILE}, so the shipped breathing network stays in use"
    elif "breathing" in names:
        breathing.train(data_dir, out_dir, steps or breathing.STEPS)
        yield "trained the breathing network"
    for name, train in (("validity", validity.train), ("grade", grade.train)):
        if name in names:
            train(data_dir, out_dir)
            yield f"trained the {name} model"
    if own.get("test"):
        new, shipped = (_share_right(own["test"], each) for each in (out_dir, None))
        yield f"windows right on your people who were left out: {new:.1%}; shipped models: {shipped:.1%}"
    elif own:
        yield "no score: label four people or more, and one in four is left out to give one"
