"""Draw overview.png, the picture in the README."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

from sparse_qsysid import QuantizedSparseSysID, Quantizer
from sparse_qsysid.plotting import OutputDisplay

rng = np.random.default_rng(0)
u = np.repeat(rng.uniform(-1, 1, 60), 10)
y = lfilter([0, 0.07, 0.07], [1, -1.8, 0.88], u)
sensor = Quantizer.uniform(bits=2, saturation=1.5)
z = sensor(y + rng.uniform(-0.1, 0.1, len(y)))
z[rng.random(len(z)) < 0.05] = z[70:85] = np.nan

estimator = QuantizedSparseSysID(sensor).fit([u], [z])
ax = plt.subplots(figsize=(10, 3), layout="constrained")[1]
ax.plot(y[:200], color="C2", linewidth=4, alpha=0.5, label="true output")
OutputDisplay.from_estimator(estimator, [u[:200]], [z[:200]], ax=ax)
ax.figure.savefig(Path(__file__).with_name("overview.png"), dpi=90)
