"""The ticks of a logarithmic axis. It has a file of its own, since it imports matplotlib."""

from typing import Any

import numpy as np
from matplotlib import ticker

# The multiples of the powers of ten that get a tick, up to so many decades.
MULTIPLES = {1.8: (1, 2, 5), 2.8: (1, 3), np.inf: (1,)}
LEAST_DECADES = 0.7  # on a shorter axis the ticks are evenly spaced numbers


class LogTicks(ticker.LogLocator):
    """A few round numbers, however short or long the axis is."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted([vmin, vmax])
        if not 0 < low < high:
            return super().tick_values(vmin, vmax)
        decades = np.log10(high / low)
        if decades < LEAST_DECADES:
            ticks = np.asarray(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high))
            return ticks[ticks > 0]
        multiples = next(choice for most, choice in MULTIPLES.items() if decades < most)
        room = 7
        if self.axis is not None and len(multiples) == 1:
            room = int(np.clip(0.7 * self.axis.get_tick_space(), 3, 7))
        return ticker.LogLocator(subs=multiples, numticks=room).tick_values(low, high)
