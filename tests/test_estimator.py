import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RandomizedSearchCV,
    ShuffleSplit,
    cross_val_score,
    validation_curve,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info, threadpool_limits
from truth import RESONANT, ROOT, plant

from sparse_qsysid import QuantizedSparseSysID, Quantizer, RowOrderWarning
from sparse_qsysid.logs import read_log
from sparse_qsysid.metrics import make_consistency_scorer, quantized_consistency_scorer
from sparse_qsysid.preprocessing import ChunkTransformer, split_record

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DYNAMIC = {
    "check_methods_sample_order_invariance": "rows are time",
    "check_methods_subset_invariance": "an output depends on earlier rows",
}


@parametrize_with_checks(
    [QuantizedSparseSysID(), ChunkTransformer(StandardScaler())],
    expected_failed_checks=lambda estimator: DYNAMIC if hasattr(estimator, "predict") else {},
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def ragged():
    data = plant(*RESONANT, lengths=(60, 45, 80, 52))
    for readings in data.readings:
        readings[3::11] = np.nan
    return data


@pytest.fixture
def estimator(ragged):
    return QuantizedSparseSysID(Quantizer(ragged.levels), epsilon=0.1)


@pytest.fixture(params=[False, True], ids=["plain", "routed"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield


def search_over(estimator, name="epsilon", **options):
    options = {"scoring": quantized_consistency_scorer, "cv": 2, "error_score": "raise"} | options
    return GridSearchCV(estimator, {name: [3.0, 0.1]}, **options)


@pytest.mark.usefixtures("routing")
def test_model_selection_splits_by_chunk(estimator, ragged):
    u, z = ragged.inputs, ragged.readings
    by_hand = clone(estimator).fit(u[2:], z[2:]).score(u[:2], z[:2])
    search = search_over(estimator).fit(u, z)
    assert search.best_params_ == {"epsilon": 0.1}
    assert search.cv_results_["split0_test_score"][1] == by_hand
    assert quantized_consistency_scorer(search, u, z) == search.score(u, z)
    assert cross_val_score(estimator, u, z, cv=2)[0] == by_hand
    options = {"cv": 2, "scoring": quantized_consistency_scorer}
    curve = validation_curve(estimator, u, z, param_name="epsilon", param_range=[0.1], **options)
    assert curve[1][0, 0] == by_hand
    randomized = RandomizedSearchCV(
        estimator, {"epsilon": [3.0, 0.1]}, n_iter=2, n_jobs=2, **options
    )
    assert randomized.fit(u, z).best_score_ == pytest.approx(search.best_score_)


@pytest.mark.usefixtures("routing")
def test_a_pipeline_is_searched_scored_and_given_readings(estimator, ragged):
    u, z = ragged.inputs, ragged.readings
    pipeline = make_pipeline(ChunkTransformer(StandardScaler()), estimator)
    best = search_over(pipeline, "quantizedsparsesysid__epsilon").fit(u, z).best_estimator_
    assert best.score(u, z) == quantized_consistency_scorer(best, u, z) > 0.95
    errors = np.concatenate(best.predict(u, readings=z)) - np.concatenate(ragged.outputs)
    assert errors.std() < 0.05


def test_polynomial_features_identify_a_nonlinear_input():
    data = plant(*RESONANT)
    frames = [
        pd.DataFrame({"valve": np.sqrt(u[:, 0] + 1)}, index=range(5, 155)) for u in data.inputs
    ]
    frames[0].iloc[70] = np.nan
    squares = ChunkTransformer(PolynomialFeatures(2, include_bias=False))
    pipeline = make_pipeline(squares, QuantizedSparseSysID()).fit(frames, data.readings)
    assert pipeline[-1].feature_names_in_.tolist() == ["valve", "valve^2"]
    assert_allclose(pipeline[-1].model_.gain, [0, data.impulse.sum()], atol=0.3)
    assert pipeline.predict(frames)[0].isna().to_numpy().nonzero()[0].tolist() == [70]
    assert pipeline.predict(frames)[1].index[0] == 5


def test_searches_and_fleets_on_dask_match_one_process(estimator, ragged):
    def work():
        search = search_over(estimator, n_jobs=2, refit=False).fit(ragged.inputs, ragged.readings)
        jobs = zip(ragged.inputs, ragged.readings, strict=True)
        fleet = joblib.Parallel(2)(joblib.delayed(clone(estimator).fit)([u], [z]) for u, z in jobs)
        return search.cv_results_["mean_test_score"].tolist(), [fit.model_ for fit in fleet]

    with joblib.parallel_config(backend="sequential"):
        expected = work()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert work() == expected
        assert cluster.scheduler.n_tasks > 0


def test_the_estimator_pickles(data, fitted):
    copy = pickle.loads(pickle.dumps(fitted))
    assert copy.model_ == fitted.model_
    assert_array_equal(
        copy.predict(data.inputs, data.readings), fitted.predict(data.inputs, data.readings)
    )


@pytest.mark.parametrize(
    ("options", "lengths"),
    [({"length": 3}, [3, 3, 1]), ({"n_chunks": 2}, [3, 4]), ({"run": "batch"}, [2, 4, 1])],
)
def test_split_record_loses_no_row(options, lengths):
    frame = pd.DataFrame({"u": range(7), "batch": list("aabbbba")}, index=range(10, 17))
    inputs, readings = split_record(frame, np.arange(7.0), **options)
    assert [len(chunk) for chunk in inputs] == [len(chunk) for chunk in readings] == lengths
    assert pd.concat(inputs).equals(frame[["u"]] if "run" in options else frame)


@pytest.mark.parametrize(
    "options",
    [{}, {"length": 2, "n_chunks": 2}, {"length": 0}, {"n_chunks": 9}, {"run": "x"}, {"run": [1]}],
)
def test_split_record_names_a_bad_argument(options):
    with pytest.raises(ValueError, match=next(iter(options), "exactly one")):
        split_record(np.ones((5, 1)), np.ones(5), **options)


@pytest.mark.parametrize("container", ["pandas", "polars"])
def test_set_output_gives_frames_of_chunks_and_survives_cloning(container, estimator, ragged):
    pipeline = make_pipeline(ChunkTransformer(StandardScaler()), estimator)
    pipeline = clone(pipeline.set_output(transform=container)).fit(ragged.inputs, ragged.readings)
    chunks = pipeline[0].transform(ragged.inputs)
    assert [type(chunk).__module__.split(".")[0] for chunk in chunks] == [container] * 4
    assert (pipeline[-1].feature_names_in_.tolist(), pipeline[-1].order_) == (["x0"], 2)


def test_weights_are_routed_to_the_scorer(estimator, ragged):
    u, z, weights = ragged.inputs, ragged.readings, np.array([1.0, 0, 0, 1])
    with sklearn.config_context(enable_metadata_routing=True):
        options = {
            "cv": 2,
            "scoring": make_consistency_scorer(),
            "params": {"sample_weight": weights},
        }
        scores = cross_val_score(estimator, u, z, error_score="raise", **options)
    assert scores[0] == clone(estimator).fit(u[2:], z[2:]).score(u[:1], z[:1])


def test_a_scorer_negates_a_loss(data, fitted):
    def size(readings, predicted):
        return mean_squared_error(readings, predicted)

    def score(metric, **options):
        return make_consistency_scorer(metric=metric, **options)(fitted, data.inputs, data.readings)

    assert score(mean_squared_error) == score(size, greater_is_better=False) == -score(size) < 0


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    "split", [ShuffleSplit(1, random_state=0), KFold(shuffle=True, random_state=0)]
)
def test_shuffled_rows_are_warned_of(split, dated, estimator, ragged):
    frame = pd.DataFrame({"u": ragged.inputs[2][:, 0], "z": ragged.readings[2]})
    frame.index = pd.date_range("2025-01-01", periods=80, freq="s") if dated else frame.index
    with warnings.catch_warnings():
        warnings.simplefilter("error", RowOrderWarning)
        estimator.fit(frame[["u"]], frame.z)
    part = frame.iloc[next(split.split(frame))[0]]
    with pytest.warns(RowOrderWarning, match="split_record"):
        estimator.fit(part[["u"]], part.z)


def test_concurrent_fits_and_reads_leave_the_process_as_it_was(estimator, ragged):
    def work(_):
        read_log(ROOT / "examples/oven.csv", "power", "temp", "time")
        return clone(estimator).fit(ragged.inputs, ragged.readings).model_

    work(0)
    with threadpool_limits(2, "blas"):
        before = [pool["num_threads"] for pool in threadpool_info()], list(warnings.filters)
        with ThreadPoolExecutor(4) as threads:
            assert len(set(threads.map(work, range(8)))) == 1
        assert ([pool["num_threads"] for pool in threadpool_info()], warnings.filters) == before
