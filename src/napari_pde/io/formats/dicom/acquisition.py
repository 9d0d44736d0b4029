"""Read the acquisition parameters and times that distinguish frames at the same position."""

import re
from contextlib import suppress
from datetime import date

import numpy as np

from napari_pde.io.formats.dicom.tags import Tags

Parameters = dict[str, float | str]

# The meaning of each parameter, by its axis name. Of two that vary together, the first names the axis.
PARAMETERS = {
    "echo": "echo time in ms",
    "inversion": "inversion time in ms",
    "flip": "flip angle in degrees",
    "part": "part of the complex signal",
    "echo_number": "echo number",
    "coil": "receiving coil",
    "voltage": "tube voltage in kV",
    "kernel": "reconstruction kernel",
    "phase": "cardiac phase in %",
    "breath": "respiratory phase in %",
    "energy": "energy window",
    "detector": "detector",
    "rotation": "rotation",
    "interval": "window of heartbeat lengths",
    "slot": "cardiac time slot",
    "view": "angular view",
    "segment": "segment",
    "kind": "image type",
}
PARTS = ("magnitude", "phase", "real", "imaginary")  # in the order of GE's codes
DAY = 86400

_NUMBERS = {
    "echo": ("EffectiveEchoTime", "EchoTime"),
    "inversion": ("InversionTimes", "InversionTime"),
    "flip": ("FlipAngle",),
    "echo_number": ("EchoNumbers",),
    "voltage": ("KVP",),
    "breath": ("NominalPercentageOfRespiratoryPhase",),
    "segment": ("ReferencedSegmentNumber",),
}
VECTORS = {
    "energy": "EnergyWindowVector",
    "detector": "DetectorVector",
    "rotation": "RotationVector",
    "interval": "RRIntervalVector",
    "slot": "TimeSlotVector",
    "view": "AngularViewVector",
}
_PART_BY_WORD = {word: part for part in PARTS for word in (part.upper(), part[0].upper())}
_PART_BY_WORD |= {"PHASE MAP": "phase", "VELOCITY MAP": "phase"}
_TIME = re.compile(r"(\d\d):?(\d\d):?(\d\d(?:\.\d*)?)")


def parameters_of(tags: Tags) -> Parameters:
    numbers = {name: tags.get_float(keys[0]) or tags.get_float(keys[-1]) for name, keys in _NUMBERS.items()}
    if tags.is_made_by("UIH"):  # Its effective echo time may be the echo spacing.
        numbers["echo"] = tags.get_float("EchoTime") or numbers["echo"]
    if tags.get_float("NominalCardiacTriggerDelayTime") is None:
        numbers["phase"] = tags.get_float("NominalPercentageOfCardiacPhase")
    coil = tags.private(0x0051, "SIEMENS MR HEADER", 0x0F, "LO") if tags.is_made_by("SIEMENS") else []
    parameters: Parameters = {name: round(value or 0.0, 3) for name, value in numbers.items()} | {
        "part": _part(tags),
        "coil": " ".join(map(str, coil)),
        "kernel": tags.text("ConvolutionKernel"),
        "kind": " ".join(tags.image_type),
    }
    return {name: value for name, value in parameters.items() if value}


def _part(tags: Tags) -> str:
    if tags.text("Modality") not in ("MR", ""):
        return ""
    code = tags.private(0x0043, "GEMS_PARM_01", 0x2F, "SS") if tags.is_made_by("GE") else []
    if code and code[0] in range(len(PARTS)):
        return PARTS[int(code[0])]
    words = (tags.text("ComplexImageComponent"), *tags.image_type[2:])
    return next((_PART_BY_WORD[word] for word in words if word in _PART_BY_WORD), "")


def clocks_of(tags: Tags) -> dict[str, float]:
    """Return a frame's time in seconds by each clock that it has. The repetition time is not a clock."""
    trigger = tags.get_float("TriggerTime")  # GE and Philips also count a dynamic series' time in it.
    is_gated = tags.or_zero("CardiacNumberOfImages") > 1 or "GATED" in tags.words("SeriesType")
    if tags.is_made_by("PHILIPS"):
        is_gated |= max(tags.private(0x2001, "Philips Imaging DD 001", 0x17, "SL"), default=0) > 1
    milliseconds = {
        "heartbeat": trigger if is_gated else tags.get_float("NominalCardiacTriggerDelayTime"),
        "reference": tags.get_float("FrameReferenceTime"),
        "trigger": trigger,
    }
    clocks = {name: None if value is None else value / 1000 for name, value in milliseconds.items()} | {
        "frame": tags.get_float("TemporalPositionTimeOffset"),
        "frame start": _instant(tags.text("FrameAcquisitionDateTime")),
        "frame middle": _instant(tags.text("FrameReferenceDateTime")),
        "start": _instant(tags.text("AcquisitionDateTime")),
        "time of day": _seconds(tags.text("AcquisitionDate"), tags.text("AcquisitionTime")),
    }
    return {name: value for name, value in clocks.items() if value is not None}


def stated_step_of(tags: Tags) -> float | None:
    """Return the seconds between time points that a file declares, for use where it has no clock."""
    is_one_repetition = (
        "EP" in tags.words("ScanningSequence")
        and tags.text("MRAcquisitionType") != "3D"
        and (tags.get_float("NumberOfAverages") or 1) <= 1
        and not any(word in ("CG", "PPG", "RG") or "GAT" in word for word in tags.words("ScanOptions"))
    )
    if is_one_repetition and tags.is_made_by("GE") and (repetition := tags.get_float("RepetitionTime")):
        # GE gives all of an fMRI's volumes one time, and may pause for some seconds after each.
        delay = sum(tags.private(0x0043, "GEMS_PARM_01", 0x7C, "FL"))
        return round(repetition / 1000 + delay, 6) if delay >= 0 else None
    return (tags.get_float("FrameTime") or tags.or_zero("TemporalResolution")) / 1000 or None


def frame_times(tags: Tags, count: int) -> list[float]:
    """Return each frame's time in seconds for a legacy multi-frame file, or none if it is not given."""
    if (steps := tags.numbers("FrameTimeVector")) is not None and len(steps) == count:
        return list(np.cumsum(steps) / 1000)
    if step := tags.get_float("FrameTime"):
        return list(np.arange(count) * step / 1000)
    phases, within = tags.numbers("PhaseVector"), tags.numbers("TimeSliceVector")
    starts, steps_by_phase, end = {}, {}, 0.0
    for number, phase in enumerate(tags.items("PhaseInformationSequence"), start=1):
        pause = phase.or_zero("PauseBetweenFrames")
        starts[number] = end + phase.or_zero("PhaseDelay")
        steps_by_phase[number] = phase.or_zero("ActualFrameDuration") + pause
        end = starts[number] + steps_by_phase[number] * phase.or_zero("NumberOfFramesInPhase") - pause
    if phases is None or within is None or not set(phases) <= set(starts):
        return []
    return [(starts[p] + (n - 1) * steps_by_phase[p]) / 1000 for p, n in zip(phases, within, strict=True)]


def _instant(text: str) -> float | None:
    return _seconds(text[:8], text[8:])


def _seconds(day: str, time: str) -> float | None:
    if not (found := _TIME.match(time)):
        return None
    days = 0
    with suppress(ValueError):  # Anonymisers blank the date, and keep the time.
        days = (date.fromisoformat(day) - date(2000, 1, 1)).days
    return days * DAY + int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3])
