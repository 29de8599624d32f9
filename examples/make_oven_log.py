"""Write oven.csv: a simulated oven, logged with the faults of a real logger.

The oven has time constants of 120 s and 20 s and gains 0.4 degrees for each percent of power.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import cont2discrete, lfilter

SAMPLE_TIME, STEP = 2.0, 0.5


def oven_log():
    rng = np.random.default_rng(0)
    power = np.repeat([0, 60, 20, 80, 80, 0, 40, 100, 10, 50, 0, 70], 50)
    numerator, denominator, _ = cont2discrete(([0.4], np.convolve([120, 1], [20, 1])), SAMPLE_TIME)
    temperature = 21 + lfilter(numerator[0], denominator, power)
    noisy = temperature + rng.uniform(-0.15, 0.15, len(power))
    seconds = SAMPLE_TIME * np.arange(len(power)) + rng.uniform(0, 0.2, len(power))
    stamps = pd.Timestamp("2025-03-14 09:00") + pd.to_timedelta(seconds, unit="s").round("ms")
    log = pd.DataFrame({"time": stamps, "power": power, "temp": STEP * np.round(noisy / STEP)})
    return log.drop([70, 71, 72, 215, 330, 331, *range(385, 410), 520])


if __name__ == "__main__":
    oven_log().to_csv(Path(__file__).with_name("oven.csv"), index=False, lineterminator="\n")
