"""Show a progress bar, and forecast how long a run will take."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from napari_pde.cli.terminal import print_message

_BAR = "{percentage:3.0f}%|{bar}| {elapsed} elapsed"
_LOG_FILE_SECONDS = 30  # between updates of the bar, where it is not on a screen
_FORECAST_SECONDS = 4.0  # from the start of filtering to the forecast
_LONG_SECONDS = 20.0  # well under a minute, as a forecast is rough
_COST_PER_SECOND = 1.5e9  # of one core, in the unit of `Job.cost`


class ProgressBar:
    """Updates the bar when it is called with the fraction done."""

    def __init__(self, bar: tqdm) -> None:
        self._bar, self._started = bar, time.monotonic()
        self._estimated_seconds = 0.0
        self._first: tuple[float, float] | None = None  # time and fraction, once any compiling is over
        self._last = (self._started, 0.0)
        self._lock, self._is_forecast_due, self._has_printed = threading.Lock(), False, False

    def __call__(self, fraction: float) -> None:
        if fraction > self._last[1]:
            self._last = time.monotonic(), fraction
            self._first = self._first or self._last
        self._bar.bar_format = _BAR + (", {remaining} left" if fraction else self._estimated_time_left())
        self._bar.update(fraction - self._bar.n)
        if self._is_forecast_due:
            self.forecast()

    def expect(self, cost: float, threads: int) -> None:
        """Estimate the time from the run's cost, for use until its speed can be measured."""
        self._estimated_seconds = self._estimated_seconds or cost / (threads * _COST_PER_SECOND)

    def _estimated_time_left(self) -> str:
        left = self._estimated_seconds - (time.monotonic() - self._started)
        return f", very roughly {tqdm.format_interval(left)} left" if left >= 1 else ""

    def forecast(self) -> None:
        """Print the expected duration once, if the run will be long."""
        self._is_forecast_due = True
        (start, before), (end, after) = self._first or self._last, self._last
        is_measured = end - start > _FORECAST_SECONDS / 4
        seconds = (
            end - self._started + (1 - after) * (end - start) / (after - before)
            if is_measured
            else self._estimated_seconds
        )
        with self._lock:
            if seconds > _LONG_SECONDS and not self._has_printed:
                self._has_printed = True
                how = "about" if is_measured else "very roughly"
                print_message(f"this is expected to take {how} {_format_duration(seconds)}")


def _format_duration(seconds: float) -> str:
    for unit, length, least in (("days", 86400, 2), ("hours", 3600, 1.5), ("minutes", 60, 1.5)):
        if seconds >= least * length:
            return f"{float(f'{seconds / length:.2g}'):,.0f} {unit}"
    return "a minute" if seconds > 45 else "half a minute"


@contextmanager
def progress_bar(*, hidden: bool) -> Iterator[ProgressBar]:
    with tqdm(
        total=1.0,
        bar_format=_BAR,
        disable=hidden,
        mininterval=0.1 if sys.stderr.isatty() else _LOG_FILE_SECONDS,
        maxinterval=2 * _LOG_FILE_SECONDS,
        miniters=0,
        smoothing=0.02,
    ) as bar:
        progress = ProgressBar(bar)
        timer = threading.Timer(_FORECAST_SECONDS, progress.forecast)
        timer.daemon = True
        if not hidden:
            timer.start()
        try:
            yield progress
        finally:
            timer.cancel()
