import concurrent.futures
import multiprocessing
import operator
import pickle
import threading

import numpy as np
import pytest
from scipy import stats

import rfjax as rf
from rfjax.reliability import FailedRuns, external, subset

XI = np.random.default_rng(0).normal(size=(12, 2))


def check_study(executor, folder):
    first = external(operator.itemgetter(0), executor, folder)
    np.testing.assert_array_equal(first(XI), XI[:, 0])
    result = subset(0, lambda xi: 1.8 - first(xi), 2, 200)
    assert result.probability == subset(0, lambda xi: 1.8 - xi[:, 0], 2, 200).probability
    assert abs(np.log(result.probability / stats.norm.sf(1.8))) < 3.5 * result.cov
    with pytest.raises(FailedRuns, match="IndexError"):
        external(operator.itemgetter(5), executor)(XI)


@pytest.mark.slow
def test_a_process_pool(tmp_path):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check_study(pool, tmp_path)


@pytest.mark.slow
def test_a_dask_cluster_on_loopback(tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "w"}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:  # noqa: SIM117
        with Client(cluster) as client:
            check_study(client.get_executor(), tmp_path / "runs")
            np.testing.assert_array_equal(external(np.sum, client)(XI), XI.sum(axis=1))


def test_an_interrupted_study_goes_on_where_it_stopped(tmp_path):
    runs = []

    def model(xi):
        if len(runs) == stop:
            raise KeyboardInterrupt
        runs.append(xi.tobytes())
        return 2 - xi[0]

    stop = 140
    with pytest.raises(KeyboardInterrupt):
        subset(0, external(model, store=tmp_path), 2, 100)
    stop = None
    result = subset(0, external(model, store=tmp_path), 2, 100)
    assert len(set(runs)) == len(runs) == result.calls
    assert result.probability == subset(0, lambda xi: 2 - xi[:, 0], 2, 100).probability


def test_runs_under_way_at_an_interrupt_are_kept(tmp_path):
    released, started, runs = threading.Event(), threading.Event(), []

    def model(xi):
        if xi[0] == XI[0, 0] and not released.is_set():
            started.wait(60)
            raise KeyboardInterrupt
        started.set()
        released.wait(60)
        runs.append(xi.tobytes())
        return xi[0]

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            external(model, pool, tmp_path)(XI)
        released.set()
    assert 1 <= len(runs) <= 2
    np.testing.assert_array_equal(external(model, store=tmp_path)(XI), XI[:, 0])
    assert len(runs) == len(XI)


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: np.nan, lambda: np.inf, lambda: None])
def test_a_failed_run_is_reported_and_is_the_only_one_repeated(fault, tmp_path):
    runs = []

    def model(xi):
        runs.append(xi)
        return fault() if xi[0] < 0 and len(runs) <= len(XI) else xi[0]

    g = external(model, store=tmp_path)
    with pytest.raises(FailedRuns, match="first at xi = ") as caught:
        g(XI)
    failed = XI[XI[:, 0] < 0]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(caught.value)).xi, failed)
    np.testing.assert_array_equal(g(XI), XI[:, 0])
    np.testing.assert_array_equal(runs[len(XI) :], failed)


def test_it_serves_a_surrogate_with_several_outputs(tmp_path):
    xi = rf.draw(0, 40, 2)
    y = external(lambda u: [u[0] + 2 * u[1], 3 + u[0] * u[1]], store=tmp_path)(xi)
    np.testing.assert_allclose(rf.pce.fit(xi, y, degree=2).std, [5**0.5, 1])


def test_a_store_serves_one_model(tmp_path):
    external(np.sum, store=tmp_path)(XI)
    with pytest.raises(ValueError, match="holds runs of 'sum'"):
        external(np.max, store=tmp_path)
    (tmp_path / "runs.sqlite").write_text("something else" * 20)
    with pytest.raises(ValueError, match="Name a new folder"):
        external(np.sum, store=tmp_path)
