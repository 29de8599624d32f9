import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import RESONANT, plant

from sparse_qsysid import PoleRegion

REGIONS = [
    PoleRegion(),
    PoleRegion(max_radius=0.7),
    PoleRegion(angle_range=(0.3, 1.2)),
    PoleRegion(settling_time=15),
    PoleRegion(min_damping=0.4),
    PoleRegion(real_only=True),
]


def obeys(region, poles):
    s = np.log(poles[np.abs(poles) > 0].astype(complex))
    low, high = region.angle_range
    return (
        (s.real < 0).all()
        and (s.real <= np.log(region.max_radius) + 1e-9).all()
        and (np.abs(np.abs(s.imag) - (low + high) / 2) <= (high - low) / 2 + 1e-9).all()
        and (-s.real / np.abs(s) >= region.min_damping - 1e-9).all()
        and (np.exp(s.real * (region.settling_time or np.inf)) <= 0.02 + 1e-9).all()
        and not (region.real_only and poles.imag.any())
    )


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("size", [2, 10, 146, 500])
def test_the_grid_has_its_size_and_lies_in_the_region(region, size):
    grid = region.grid(size)
    assert len(np.unique(grid)) == size
    assert_allclose(np.sort_complex(grid), np.sort_complex(grid.conj()))
    assert obeys(region, grid)
    assert region.contains(grid).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("refine", [True, False])
def test_fitted_poles_stay_in_a_region_that_excludes_the_truth(region, refine):
    data = plant(*RESONANT, lengths=(40, 40), epsilon=0.3)
    estimator = data.fit(pole_region=region, refine=refine, max_order=5, max_iter=30)
    assert estimator.order_ == len(estimator.poles_) > 0
    assert obeys(region, estimator.poles_)


@pytest.mark.parametrize(
    "arguments",
    [
        {"max_radius": 1.1},
        {"angle_range": (2, 1)},
        {"angle_range": 1},
        {"min_damping": 2},
        {"settling_time": 0},
        {"real_only": True, "angle_range": (1, 2)},
    ],
)
def test_bad_regions_are_refused(arguments):
    with pytest.raises(ValueError, match=list(arguments)[-1]):
        PoleRegion(**arguments)
