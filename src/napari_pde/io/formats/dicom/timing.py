"""Work out the order and the time step of a series' volumes."""

import numpy as np

from napari_pde.io.details import AxisContent
from napari_pde.io.formats.dicom.acquisition import DAY

_DATED_CLOCKS = ("frame start", "frame middle", "time of day", "start")
_CLOCKS = ("heartbeat", "frame", *_DATED_CLOCKS, "reference", "trigger")  # the most reliable first
_EVEN = 0.05  # of a step
_JITTER_SECONDS = 0.01


def sort_by_time(
    frames: np.ndarray, messages: list[str]
) -> tuple[np.ndarray, AxisContent | None, float | None]:
    """Sort `frames` along their first axis by the first clock that distinguishes them all.

    Also returns what the axis holds, unless that is evenly spaced time, and the time step.
    """
    columns = frames.reshape(len(frames), -1)
    is_numbered = all(len({frame.order[:2] for frame in column}) == len(frames) for column in columns.T)
    for clock in _CLOCKS:
        times = _times(columns, clock)
        if times is None:
            continue
        order = np.indices(times.shape)[0] if is_numbered else np.argsort(times, axis=0, kind="stable")
        times = np.take_along_axis(times, order, axis=0)
        elapsed = np.median(times - times[0], axis=1)
        if (np.diff(elapsed) <= 0).any():
            continue
        step = _even_step(elapsed, columns[0, 0].repetition)
        if clock == "trigger" and not step and (np.diff(order, axis=0) < 0).any():
            continue  # No clock, but the jitter of a delay.
        ordered = np.take_along_axis(columns, order, axis=0).reshape(frames.shape)
        if not step:
            gaps = np.diff(elapsed)
            messages.append(
                f"has time points from {gaps.min():.4g} to {gaps.max():.4g} s apart, so no time step"
            )
        if clock == "heartbeat":
            delays = tuple(np.round(1000 * np.median(times, axis=1), 3).tolist())
            return ordered, AxisContent("cardiac phase, in ms after the trigger", delays), step
        return ordered, None if step else AxisContent("time in s", tuple(elapsed.round(6).tolist())), step
    first = columns[0, 0]
    if first.stated_step and first.stated_step > 0:
        messages.append(
            f"has no acquisition times: its time step is the {first.stated_step:g} s that it states"
        )
        return frames, None, first.stated_step
    if first.repetition:
        messages.append(
            f"has no acquisition times, and so no time step: its repetition time of {first.repetition:g} s "
            "is that only if each volume took one repetition"
        )
    return frames, AxisContent("repeats, at unknown times"), None


def _times(columns: np.ndarray, clock: str) -> np.ndarray | None:
    times = np.array([[frame.clocks.get(clock, np.nan) for frame in row] for row in columns])
    if np.isnan(times).any() or not np.diff(np.sort(times, axis=0), axis=0).all():
        return None
    # Past midnight, where the date is blank or stays that of the start.
    if clock in _DATED_CLOCKS and np.ptp(times // DAY) == 0 and np.diff(np.sort(times, None)).max() > DAY / 2:
        times[times % DAY < DAY / 2] += DAY
    return times


def _even_step(elapsed: np.ndarray, repetition: float | None) -> float | None:
    step = float(elapsed[-1] / (len(elapsed) - 1))
    drift = np.abs(elapsed - step * np.arange(len(elapsed))).max()
    if np.abs(np.diff(elapsed) - step).max() > _EVEN * step or drift > 2 * _EVEN * step:
        return None
    # Where the clock confirms it, as in fMRI, the repetition time is the same step without the jitter.
    is_confirmed = repetition and abs(step - repetition) <= min(_JITTER_SECONDS, step / 100)
    return repetition if is_confirmed else round(step, 6)
