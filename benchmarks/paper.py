"""The three experiments of Sleem and Lagoa: p = 1, p = 0.5, and refined under the same bound."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import (
    ARM_SENSOR,
    METHODS,
    arm_chunks,
    arm_rows,
    fit,
    impulse_error,
    options,
    record,
    show,
)

from sparse_qsysid import QuantizedSparseSysID, metrics
from sparse_qsysid.datasets import make_experiment
from sparse_qsysid.plotting import ConvergenceDisplay, PoleDisplay

IN_FULL = {"rho": 50, "tol": 1e-12}  # the paper runs all 100 iterations on the arm


def one_system(figures):
    data = make_experiment(random_state=0)
    figure, axes = plt.subplots(1, 4, figsize=(16, 4.4), layout="constrained")
    rows = []
    for (method, settings), ax in zip(METHODS.items(), axes, strict=False):
        estimator, _ = fit(data, **settings)
        output = estimator.predict(data.inputs, readings=data.readings)[3]  # the paper's chunk
        lower, upper = data.quantizer.cells(data.readings[3])
        # The paper's model includes a noise sequence; this is the smallest one that agrees.
        noise = np.clip(np.clip(output, lower + 1e-9, upper - 1e-9) - output, -0.25, 0.25)
        rows.append(
            {
                "method": method,
                "order": estimator.order_,
                "input error": metrics.sensor_input_error(data.sensor_inputs[3], output + noise),
                "output error": metrics.sensor_output_error(
                    data.readings[3], data.quantizer(output + noise)
                ),
                "output error, no noise": metrics.sensor_output_error(
                    data.readings[3], data.quantizer(output)
                ),
                "impulse error": impulse_error(estimator.model_, data.system),
                "iterations": estimator.n_iter_,
            }
        )
        PoleDisplay.from_estimator(estimator, true_poles=data.system.poles, ax=ax)
        ax.set_xlabel(f"{method}: order {estimator.order_}")
    ConvergenceDisplay.from_estimator(estimator, ax=axes[3])
    figure.savefig(figures / "one_system.png", dpi=80)
    show("One system of order 10", rows)


def many_systems(figures, orders, count):
    rows = []
    for order in orders:
        for seed in range(count):
            data = make_experiment(order, random_state=seed)
            for method, settings in METHODS.items():
                estimator, _ = fit(data, **settings)
                error = impulse_error(estimator.model_, data.system)
                converged = estimator.n_iter_ < estimator.max_iter
                rows.append(
                    (order, method, estimator.order_, error, estimator.consistent_, converged)
                )
    table = pd.DataFrame(
        rows, columns=["true order", "method", "order", "error", "consistent", "converged"]
    )
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for ax, column in zip(axes, ["order", "error"], strict=True):
        for number, method in enumerate(METHODS):
            groups = [x for _, x in table[table.method == method].groupby("true order")[column]]
            places = np.arange(len(orders)) + 0.26 * (number - 1)
            style = {
                "patch_artist": True,
                "boxprops": {"facecolor": f"C{number}"},
                "medianprops": {"color": "k"},
            }
            ax.boxplot(groups, positions=places, widths=0.22, whis=(0, 100), **style)
            ax.plot([], "s", color=f"C{number}", label=method)
        ax.set(xticks=range(len(orders)), xticklabels=orders, xlabel="true order")
    axes[0].set_ylabel("order found")
    axes[1].set(ylabel="impulse response error", yscale="log")
    axes[0].legend()
    figure.savefig(figures / "many_systems.png", dpi=80)
    summary = table.groupby(["true order", "method"], sort=False).agg(
        **{f"{name} order": ("order", name) for name in ("min", "median", "mean", "max")},
        **{
            "median error": ("error", "median"),
            "consistent": ("consistent", "sum"),
            "ADMM converged": ("converged", "sum"),
        },
    )
    show(f"{count} systems of each order", summary.reset_index())


def robot_arm(figures, arm, epsilons, counts):
    figure, axes = plt.subplots(
        2, len(counts), figsize=(11, 6), layout="constrained", squeeze=False
    )
    for count, column in zip(counts, axes.T, strict=True):
        chunks = [x[:count] for x in arm_chunks(*arm)]
        table = pd.DataFrame(
            {"epsilon": epsilon} | row
            for epsilon in epsilons
            for row in arm_rows(*chunks, epsilon=epsilon, **IN_FULL)
        )
        for ax, name in zip(column, ["order", "output error"], strict=True):
            table.pivot(index="epsilon", columns="method", values=name)[list(METHODS)].plot(
                ax=ax, marker="o", ylabel=name
            )
        column[0].set_title(f"{count} chunk(s)")
        show(f"Robot arm, {count} chunk(s)", table)
    figure.savefig(figures / "robot_arm.png", dpi=80)
    if len(epsilons) > 1:
        longer = IN_FULL | {"max_iter": 1000, "refine": False}
        fits = (
            QuantizedSparseSysID(ARM_SENSOR, epsilon=x, **longer).fit(*chunks[:2]) for x in epsilons
        )
        show(
            "The same at p = 0.5, after 1,000 iterations",
            [{"epsilon": x.epsilon, "order": x.order_} for x in fits],
        )


if __name__ == "__main__":
    arguments = options(__doc__)
    quick, figures = arguments.quick, arguments.figures
    figures.mkdir(parents=True, exist_ok=True)
    one_system(figures)
    many_systems(figures, *(([2, 10], 2) if quick else ([2, 5, 10, 20], 50)))
    if (arm := record(arguments.data, "robot_arm.dat")) is not None:
        robot_arm(figures, arm, *(([0.1], [1, 3]) if quick else ([0.02, 0.05, 0.1, 0.2], [1, 20])))
