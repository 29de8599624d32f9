"""Other people's logs of heaters, motors, tanks and circuits, beside a textbook fit.

The textbook fit is two lags, or an integrator and a lag, with a dead time, by least squares from
rest. It is a baseline, and not the truth. docs/benchmarks.md describes `logs/index.jsonl`.
"""

import json

import numpy as np
import pandas as pd
from common import fit_percent, options, show, timed
from population import lagged_step
from scipy import optimize, signal

from sparse_qsysid import QuantizedSparseSysID
from sparse_qsysid.logs import read_log
from sparse_qsysid.pid import tune_pid
from sparse_qsysid.validation import validate


def textbook_fit(u, z, before, integrates):
    """The fit in percent."""
    times = np.arange(len(u))
    seen = ~np.isnan(z)
    moves = np.diff(u, prepend=before)

    def output(x):
        step = lagged_step(times, np.exp(x[1 : 3 - integrates]), x[0])
        response = signal.fftconvolve(moves, step.cumsum() if integrates else step)[: len(u)]
        basis = np.column_stack([response, np.ones(len(u)), *[times] * integrates])[seen]
        return basis @ np.linalg.lstsq(basis, z[seen])[0]

    bounds = [0, -4, -4], [len(u) / 2, 16, 16]
    starts = ([0.5, *np.log([len(u) / n, len(u) / n / 8])] for n in (3, 20, 200))
    found = (
        optimize.least_squares(lambda x: output(x) - z[seen], np.clip(x, *bounds), bounds=bounds)
        for x in starts
    )
    return fit_percent(output(min(found, key=lambda x: x.cost).x), z[seen])


def judge(folder, entry):
    columns = (entry[key] for key in ("input", "output", "time"))
    log = read_log(folder / entry["file"], *columns, **entry["options"])
    integrates = entry["textbook"]["form"] == "integrator"
    rest = entry["rest"]
    estimator = QuantizedSparseSysID(integrator=integrates, rest="auto" if rest is None else rest)
    seconds = timed(estimator.fit, log.inputs, log.readings)[1]
    longest = np.argmax([len(chunk) for chunk in log.inputs])
    u, z = log.inputs[longest], log.readings[longest]
    before = u.iloc[0, 0] if rest is None else rest
    try:
        tuned = bool(tune_pid(estimator))
    except ValueError:
        tuned = False
    return {
        "log": entry["file"],
        "order": estimator.order_,
        "fit": validate(estimator, [u], [z]).outputs[0].fit_percent,
        "textbook fit": textbook_fit(u.to_numpy()[:, 0], z.to_numpy(), before, integrates),
        "gains": tuned,
        "seconds": seconds,
    }


def main(arguments):
    if arguments.data is None or not (index := arguments.data / "logs/index.jsonl").exists():
        print("\nSkipped the logs: set --data or SPARSE_QSYSID_DATA. See docs/benchmarks.md.")
        return
    entries = [*map(json.loads, index.read_text(encoding="utf-8").splitlines())]
    table = pd.DataFrame(judge(index.parent, x) for x in entries[: 2 if arguments.quick else None])
    show("Each log", table)
    lead = table.fit - table["textbook fit"]
    summary = {f"order {n}": int((table.order == n).sum()) for n in sorted(set(table.order))}
    summary |= {"median fit": table.fit.median(), "textbook's": table["textbook fit"].median()}
    summary |= {"2 points ahead": int((lead > 2).sum()), "2 behind": int((lead < -2).sum())}
    show(f"{len(table)} logs", [summary | {"refused gains": int((~table.gains).sum())}])


if __name__ == "__main__":
    main(options(__doc__))
