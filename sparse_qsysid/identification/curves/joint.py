"""Fitting the curves together with the linear model, and the evidence for them.

The coordinates of the curves join those of the noise in the linear model's own normal equations:
like those, each shifts the predictions and changes the spread that a cell is judged by.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ..basis import direct_sum, identity
from ..estimation.covariance import Gaussian, joint_root
from ..estimation.damping import bounded_step, damped_steps
from ..estimation.fit import outputs
from ..estimation.levenberg_marquardt import minimise, reduced_problem
from ..estimation.losses import FilterPass, Likelihood
from ..estimation.normal_equations import Quadratic, joint_equations
from ..evidence.candidate import Candidate, fit_structure
from ..evidence.priors import coefficient_prior
from ..evidence.simulation import is_much_nearer, toward_white
from ..kernels.whitening import whiten
from ..records import Records
from ..structure import Structure
from .shape import Shape, Shapes

_NUDGE = 1e-4  # of a coordinate, for derivatives by differences
_STEPS, _SETTLED = 25, 0.1  # and the log-likelihood that a step must gain
_FAR_OFF = 0.25  # of the outputs' deviation; nearer than that, freed curves only follow the drift
_EACH_CURVE = 3.0  # of log-likelihood: most channels are straight
_TIGHTENINGS = 4.0 ** np.arange(8)  # of the prior on the places of corners
_SAMPLE, _DRAWS = 2000, 40
_SPREADS = 0.02, 30.0  # the least and the most that a smooth curve's bends may be expected to be


class _Equations(NamedTuple):
    """For the coordinates of the dynamics, then of the noises, then of the curves."""

    hessian: Array
    descent: Array
    problem: Quadratic  # with a row of `mean_slopes` for each coordinate that an output depends on
    gather: Array  # from these coordinates to those of the dynamics and of those rows


@dataclass(frozen=True, eq=False)
class CurvedFit:
    """`linear` is fitted to `raw` as seen through the `shapes`."""

    raw: Records
    shapes: Shapes
    linear: Candidate

    @cached_property
    def criterion(self) -> float:
        """That of the linear model, plus the Occam factor and the penalties of the curves."""
        if not self.shapes.size:
            return self.linear.criterion
        curved = [shape for shape in self.shapes.channels if shape.size]
        narrowing = -np.linalg.slogdet(self._covariance * self.shapes.precisions)[1] / 2
        sharpness = sum(np.log(max(shape.spread, 1)) for shape in curved)
        return (
            self.linear.criterion
            + _prior(self.shapes)
            + narrowing
            + sharpness
            + _EACH_CURVE * len(curved)
        )

    def with_shape(self, channel: int, shape: Shape) -> CurvedFit:
        """Return the fit at the nearest minimum from one channel's new shape."""
        return self._on(self.shapes.with_channel(channel, shape)).improved()

    def around(self, linear: Candidate) -> CurvedFit:
        """Return the fit at the nearest minimum from another linear model."""
        return replace(self, linear=linear)._on(self.shapes).improved()

    def improved(self, hold_noise: bool = False) -> CurvedFit:
        """Levenberg-Marquardt, with the smoothness of each curve learnt along the way."""

        def trial(fit: CurvedFit, damping: float) -> tuple[CurvedFit, float]:
            moved = fit._stepped(damping, hold_noise)
            gain = fit._penalised - moved._penalised
            return moved._with_spreads(fit) if gain > 0 else moved, gain

        count = min(_STEPS, 2 * self.linear.affordable_steps)
        for fit, gain, damping in damped_steps(self, trial, count):  # noqa: B007
            if abs(gain) < _SETTLED or damping > 1000:
                break
        return fit

    def refitted_to_simulate(self) -> CurvedFit | None:
        """Return the fit by output error, input curves included, if it is much nearer."""
        if self.linear.error < _FAR_OFF or not self.linear.is_contradicted:
            return None
        # Under a noise that is held fixed, an output's curve would only reshape the errors.
        inputs = self.shapes.channels[: self.shapes.n_inputs]
        straight = self.shapes.straight()
        fit = self._on(replace(straight, channels=inputs + straight.channels[len(inputs) :]))
        for loss in toward_white(self.linear):
            held = minimise(replace(fit.linear.objective, loss=loss), fit.linear.fit, max_steps=0)
            fit = replace(fit, linear=fit.linear.with_fit(held)).improved(hold_noise=True)
        if not is_much_nearer(fit.linear, self.linear):
            return None
        return replace(fit, linear=fit.linear.with_noises_near(self.linear.noises))

    def gaussian(self) -> tuple[Gaussian, Array]:
        """Return the posterior of the linear model, and the curves' rows of the joint root."""
        fit, data, objective = self.linear.fit, self.linear.aligned, self.linear.objective
        problem, gather = self._with_curves(objective.information(fit))
        equations = joint_equations(fit, data, problem)
        hessian = equations.reduced(objective.ridges(fit).states)[:-1, :-1]
        gather = direct_sum(identity(len(fit.coefficients)), gather)
        hessian = gather.T @ hessian @ gather
        linear_prior = coefficient_prior(data, fit)[0]
        # The data may leave a corner free to first order, and yet forbid that it moves far.
        for tightening in _TIGHTENINGS:
            precisions = np.where(self.shapes.is_place, tightening, 1) * self.shapes.precisions
            root = joint_root(fit, data, hessian, linear_prior, precisions)
            own = len(root) - self.shapes.size
            if self._is_nearly_linear(root[own:]):
                break
        linear = Gaussian(
            fit.dynamics, fit.Bt, fit.static, data.structure.timings, root[:own, :own]
        )
        return linear, root[own:]

    def _is_nearly_linear(self, root: Array) -> bool:
        """Return whether drawn curves are, at the values seen, about what their slopes predict."""
        raw = self.raw.sample(_SAMPLE, _SAMPLE)
        seen = [
            *raw.inputs.T,
            *(y[kept] for y, kept in zip(raw.typical_outputs(), raw.seen, strict=True)),
        ]
        steps = (root @ np.random.RandomState(0).normal(size=(root.shape[1], _DRAWS))).T
        for n, (shape, values) in enumerate(zip(self.shapes.channels, seen, strict=True)):
            if shape.corners:
                own = [self.shapes.split(step)[n] for step in steps]
                actual, linear = (
                    np.array([shape.moved(x * step)(values) - shape(values) for step in own]) / x
                    for x in (1, _NUDGE)
                )
                if np.linalg.norm(actual - linear) > np.linalg.norm(linear):
                    return False
        return True

    @property
    def _penalised(self) -> float:
        return self.linear.fit.cost + _prior(self.shapes)

    def _on(self, shapes: Shapes) -> CurvedFit:
        linear = fit_structure(shapes.apply(self.raw), self.linear.structure, self.linear)
        return CurvedFit(self.raw, shapes, linear)

    def _stepped(self, damping: float, hold_noise: bool) -> CurvedFit:
        (hessian, descent, problem, gather), fit = self._equations, self.linear.fit
        size = fit.dynamics.n_coordinates
        end = len(descent) - self.shapes.size
        free = np.delete(np.arange(len(descent)), np.s_[size : end if hold_noise else size])
        step = 0 * descent
        step[free] = bounded_step(hessian[np.ix_(free, free)], descent[free], damping)
        shapes, loss = self.shapes.moved(step[end:]), fit.loss.moved(step[size:end])
        # The input curves act through the new inputs; the rest leaves the plant less to do.
        step[end : end + sum(x.size for x in shapes.channels[: shapes.n_inputs])] = 0
        counts = np.cumsum([len(x.mean_slopes) for x in problem.passes[:-1]], dtype=int)
        pairs = zip(np.split(gather[size:] @ step, counts), problem.passes, strict=True)
        problem = problem._replace(shift=problem.shift - [own @ x.mean_slopes for own, x in pairs])
        source = shapes.apply(self.raw)
        objective = self.linear.objective
        objective = replace(objective, data=self.linear.structure.align(source), loss=loss)
        assert objective.region is not None
        dynamics = fit.dynamics.moved(step[:size], objective.region)
        moved = objective.regress(dynamics, problem, objective.ridges(fit))[0]
        return CurvedFit(self.raw, shapes, Candidate(source, objective, moved, self.linear.heads))

    @cached_property
    def _equations(self) -> _Equations:
        fit, objective = self.linear.fit, self.linear.objective
        problem, gather = self._with_curves(objective.quadratic(fit, 0.01))
        hessian, descent, _ = reduced_problem(objective, fit, problem, objective.ridges(fit))
        hessian, descent = gather.T @ hessian @ gather, descent @ gather
        own = np.arange(len(descent) - self.shapes.size, len(descent))
        precisions = self.shapes.precisions
        hessian[own, own] += precisions
        descent[own] -= precisions * self.shapes.deviations
        return _Equations(hessian, descent, problem, gather)

    @cached_property
    def _covariance(self) -> Array:
        """The covariance of the curves' coordinates."""
        hessian = self._equations.hessian
        first = len(hessian) - self.shapes.size
        others = np.diag(0.25 * (np.arange(len(hessian)) < first))
        return np.linalg.inv(hessian + others)[first:, first:]

    def _with_spreads(self, before: CurvedFit) -> CurvedFit:
        """MacKay's update: the bends' mean square, over those that the data fix."""
        fixed = self.shapes.split(1 - before._covariance.diagonal() * before.shapes.precisions)
        channels = [*self.shapes.channels]
        for n, (shape, shares) in enumerate(zip(channels, fixed, strict=True)):
            if shape.size:
                spread = np.sqrt(
                    shape.bends @ shape.bends / max(shares[: len(shape.bends)].sum(), 0.1)
                )
                least = 1.0 if shape.corners else _SPREADS[0]
                channels[n] = replace(shape, spread=float(np.clip(spread, least, _SPREADS[1])))
        return replace(self, shapes=replace(self.shapes, channels=tuple(channels)))

    def _with_curves(self, problem: Quadratic) -> tuple[Quadratic, Array]:
        """Return the problem with a row for each coordinate of the curves, and their places."""
        fit, data = self.linear.fit, self.linear.aligned
        raw = self.raw.lagged(data.structure.lags, self.linear.skip)
        by_inputs = np.reshape([*self._input_slopes(raw)], (-1, *fit.output.shape))
        first = fit.dynamics.n_coordinates
        noises = first + np.cumsum([0, *(len(x.mean_slopes) for x in problem.passes)])
        curves = self.shapes.split(noises[-1] + np.arange(self.shapes.size))
        places, passes = [np.arange(first)], []
        for j, filtered in enumerate(problem.passes):
            by_output, scores = self._output_slopes(raw, j, filtered)
            rows = np.vstack(
                [filtered.mean_slopes, _whitened(by_inputs[:, j], filtered, data), by_output]
            )
            hessian = direct_sum(filtered.variance_hessian, np.zeros((len(by_inputs),) * 2))
            gradient = np.concatenate(
                [filtered.variance_gradient, np.zeros(len(by_inputs)), scores.sum(axis=1)]
            )
            passes.append(
                FilterPass(*filtered[:2], rows, direct_sum(hessian, scores @ scores.T), gradient)
            )
            places += [
                np.arange(*noises[j : j + 2]),
                *curves[: data.n_inputs],
                curves[data.n_inputs + j],
            ]
        gather = np.eye(noises[-1] + self.shapes.size)[np.concatenate(places)]
        return problem._replace(passes=tuple(passes)), gather

    def _input_slopes(self, raw: Records) -> Iterator[Array]:
        """Yield the derivative of the plant's outputs by each coordinate of the input curves."""
        fit, data = self.linear.fit, self.linear.aligned
        Bt = fit.Bt[: data.n_inputs]
        static = fit.static[:, : len(data.structure.feedthrough_inputs)].copy()
        for column, shape in enumerate(self.shapes.channels[: data.n_inputs]):
            for nudge in _NUDGE * identity(shape.size):
                change = np.zeros(data.inputs.shape)
                nudged = shape.moved(nudge)(raw.inputs[:, column])
                change[:, column] = (nudged - data.inputs[:, column]) / _NUDGE
                states = (
                    data.structure.at_rest * change[data.first_rows] @ Bt @ fit.dynamics.settling.T
                )
                changed = replace(data, inputs=change, structure=Structure(data.structure.timings))
                yield outputs(fit.dynamics, Bt, static, states, changed)

    def _output_slopes(self, raw: Records, j: int, filtered: FilterPass) -> tuple[Array, Array]:
        """Return two derivatives at each sample, for each coordinate of one output's curve.

        The first is that of the prediction, as seen from the cell. The second is the rest of that
        of the loss, since the cell also changes its width.
        """
        shape = self.shapes.channels[raw.n_inputs + j]
        data = self.linear.aligned.one_output(j)
        shifts, scores = np.zeros((2, shape.size, data.n_samples))
        if not shape.size:
            return shifts, scores
        loss = Likelihood(self.linear.noises[j : j + 1])
        output = self.linear.fit.output[j : j + 1]
        terms = loss(output, data)
        middles = data.typical_outputs()
        own = raw.one_output(j)
        for n, nudge in enumerate(_NUDGE * identity(shape.size)):
            lower, upper, blur = (x[None] for x in shape.moved(nudge).cells(own))
            cells = replace(data, lower=lower, upper=upper, blur=blur)
            shifts[n] = (middles - cells.typical_outputs()) / _NUDGE
            scores[n] = (loss(output, cells).value - terms.value) / _NUDGE
        shifts = _whitened(shifts, filtered, data)
        return shifts, scores - terms.gradient * shifts


def _prior(shapes: Shapes) -> float:
    return float(shapes.precisions @ shapes.deviations**2) / 2


def _whitened(rows: Array, filtered: FilterPass, data: Records) -> Array:
    white = np.empty(rows.shape)
    whiten(filtered.autoregression, filtered.moving_average, data.starts, rows.copy(), white)
    return white
