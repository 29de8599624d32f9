"""The scikit-learn estimator: parameters, validation and fitted attributes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ._workflow.base import ModelEstimator, adopt
from ._workflow.black_box import fit_black_box
from .model import AnyModel, LinearModel, parts_of
from .poles import PoleRegion
from .quantizer import Quantizer

__all__ = ["QuantizedSparseSysID"]


class QuantizedSparseSysID(ModelEstimator):
    """The simplest stable linear system that agrees with coarse, fragmented readings.

    Each reading says only that the output, plus noise, lay in one cell of the sensor. By default
    the order, dead times, disturbance, noise and outliers are all found from the data, which
    may be taken under feedback. A number for `epsilon`, or ``refine=False``, poses the paper's
    problem instead: the lowest order within that bound of every reading. There, "auto" means none.

    Parameters
    ----------
    quantizer : Quantizer or list of Quantizer, optional
        The sensor, or one for each output. By default it is inferred from the readings.
    epsilon : float, list of float or "auto", default="auto"
        Bound on the noise before the sensor, in output units; or one for each output. With
        "auto", `epsilon_` is the smallest bound that the model meets.
    p : float, default=0.5
        Exponent of ADMM's sparsity penalty, in (0, 1]. 1 is the convex baseline.
    rho : float, default=20.0
        ADMM's penalty parameter.
    grid_size : int, default=146
        Number of grid poles for ADMM, conjugates counted.
    refine : bool, default=True
        Let poles leave the grid, and search for the least order. False stops after the method of
        Sleem and Lagoa, and takes at most 10,000 samples.
    solver : {"newton", "ecos", "clarabel"}, default="newton"
        Who does ADMM's convex step. The last two go through cvxpy, and are far slower.
    pole_region : PoleRegion, optional
        Where poles may lie; by default the open unit disk.
    max_order : int, optional
        The highest order to try. By default it is what the data support, up to 60.
        It does not bind ``refine=False``.
    delay : int, list of int or "auto", default="auto"
        Samples before the input can act, or one number for each input. 0 allows feedthrough.
    disturbance : int or "auto", default="auto"
        The order of an autoregressive disturbance at each output; 0 is none.
    rest : "auto", bool, float or list of float, default="auto"
        Whether each chunk begins with the plant at rest. True is at rest under the chunk's first
        input, and False a free state. A number, or one for each input, is the input that the
        plant rested under, and that changed as the chunk began.
    curves : bool, "input" or "output", default=False
        True also fits a static curve at each input and a monotone one at each output, where the
        data call for one. "input" and "output" allow only those.
    integrator : bool, default=False
        Add a pole at exactly 1, and find the input at which the output holds still.
    fit_intercept : bool, default=True
        Fit a constant output offset.
    outlier_fraction : float or "auto", default="auto"
        Share of the readings that may contradict the model, in [0, 0.5).
    max_iter : int, default=100
        Most ADMM iterations.
    tol : float, default=1e-2
        ADMM stops when its residual, on internally scaled data, is this small. With
        ``refine=False`` its iterate must also have settled.
    random_state : int, RandomState or None, default=0
        Seeds ADMM's starting point.
    verbose : bool or int, default=False
        Show progress on standard error: a bar on a terminal, and lines elsewhere. 2 prints each
        candidate of the default search, with its evidence.

    Attributes
    ----------
    model_ : LinearModel, or HammersteinWienerModel with `curves`
        The identified system.
    order_ : int
        The state dimension of the plant, not counting dead time or the disturbance.
    poles_ : ndarray of shape (order_,)
        Its poles, conjugates listed.
    intercept_ : float, or ndarray for several outputs
        Its output offset.
    initial_states_ : ndarray of shape (n_chunks, n_states)
        Each chunk's state, in the coordinates of ``model_.state_space()``. A chunk that missing
        inputs cut in pieces has a row for each piece.
    quantizer_ : Quantizer, or list for several outputs
        The sensor, given or inferred.
    epsilon_ : float, or ndarray for several outputs
        The noise bound, given or found.
    consistent_ : bool
        Whether ``predict(X, readings=y)`` is within `epsilon_` of the cell of every reading kept.
    outliers_ : boolean masks, in the form of `y`
        The readings that were not kept.
    n_iter_ : int
        ADMM iterations run.
    history_ : dict of ndarray
        For each ADMM iteration: "residual", "relative_residual", "objective" and "order".
    n_features_in_ : int
        Number of inputs.
    feature_names_in_ : ndarray of str
        Their names, if `X` had any.

    Examples
    --------
    >>> from sparse_qsysid import QuantizedSparseSysID
    >>> from sparse_qsysid.datasets import make_experiment
    >>> data = make_experiment(order=2, random_state=0)
    >>> estimator = QuantizedSparseSysID(data.quantizer, epsilon=0.25)
    >>> estimator = estimator.fit(data.inputs, data.readings)
    >>> estimator.order_, estimator.consistent_
    (2, True)
    """

    def __init__(
        self,
        quantizer: Quantizer | Sequence[Quantizer | None] | None = None,
        *,
        epsilon: float | Sequence[float] | str = "auto",
        p: float = 0.5,
        rho: float = 20.0,
        grid_size: int = 146,
        refine: bool = True,
        solver: str = "newton",
        pole_region: PoleRegion | None = None,
        max_order: int | None = None,
        delay: int | Sequence[int] | str = "auto",
        disturbance: int | str = "auto",
        rest: bool | float | Sequence[float] | str = "auto",
        curves: bool | str = False,
        integrator: bool = False,
        fit_intercept: bool = True,
        outlier_fraction: float | str = "auto",
        max_iter: int = 100,
        tol: float = 1e-2,
        random_state: int | np.random.RandomState | None = 0,
        verbose: int = False,
    ) -> None:
        self.quantizer = quantizer
        self.epsilon = epsilon
        self.p = p
        self.rho = rho
        self.grid_size = grid_size
        self.refine = refine
        self.solver = solver
        self.pole_region = pole_region
        self.max_order = max_order
        self.delay = delay
        self.disturbance = disturbance
        self.rest = rest
        self.curves = curves
        self.integrator = integrator
        self.fit_intercept = fit_intercept
        self.outlier_fraction = outlier_fraction
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    @classmethod
    def from_model(cls, model: AnyModel) -> Self:
        """Return an estimator that predicts and scores with `model`, as from `load_model`."""
        if not isinstance(model, AnyModel):
            raise ValueError(f"model must be one that load_model or a fit gives; got {model!r}.")
        curved = not isinstance(model, LinearModel)
        estimator = cls(curves=curved, integrator=parts_of(model).system.has_integrator)
        adopt(estimator, model)
        share = parts_of(model).smoother.outlier_fractions[0]
        return estimator.set_params(
            quantizer=estimator.quantizer_,
            epsilon="auto" if curved or model.disturbance or share is None else estimator.epsilon_,
            delay=model.delay if len(set(model.delays)) == 1 else list(model.delays),
            outlier_fraction="auto" if share is None else share,
        )

    def fit(self, X: Any, y: Any) -> Self:
        """Identify the system.

        Parameters
        ----------
        X : list of chunks, or one record
            The inputs. A chunk has shape (n,) or (n, n_inputs), and lengths may differ. A record
            is a 2-D array, Series or DataFrame whose rows are time. A missing input ends a chunk.
        y : list of chunks, or one record
            The readings, of shape (n,) or (n, n_outputs) each. NaN, ``pd.NA`` or a mask marks a
            missing one.

        Returns
        -------
        self
        """
        data = self._read_training(X, y)
        outcome = fit_black_box(data, self.get_params(deep=False))
        self._adopt_fit(outcome.model, data, outcome.outliers)
        self.initial_states_ = outcome.states
        self.consistent_ = bool(outcome.consistent.all())
        assert outcome.run is not None
        self.history_ = outcome.run.history
        self.n_iter_ = len(self.history_["residual"])
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from before these parameters existed had none of them.
        added = {"disturbance": "auto", "rest": "auto", "curves": False, "integrator": False}
        super().__setstate__(added | state)
