import concurrent.futures
import contextlib
import functools
import multiprocessing
import operator
import os
import pickle
import shutil
import signal
import sqlite3
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import rfjax as rf
from rfjax.reliability import FailedRuns, bounds, external, subset

XI = np.random.default_rng(0).normal(size=(12, 2))


def sleeper(xi):
    time.sleep(xi[0])
    return xi[0]


def die(xi):
    os._exit(1)


def check_study(executor, folder):
    first = external(operator.itemgetter(0), executor, folder)
    np.testing.assert_array_equal(first(XI), XI[:, 0])
    result = subset(0, lambda xi: 1.8 - first(xi), 2, 200)
    assert result.probability == subset(0, lambda xi: 1.8 - xi[:, 0], 2, 200).probability
    assert abs(np.log(result.probability / stats.norm.sf(1.8))) < 3.5 * result.cov
    with pytest.raises(FailedRuns, match="IndexError"):
        external(operator.itemgetter(5), executor)(XI)
    with pytest.raises(FailedRuns, match="more than 0.5 s") as caught:
        # One run sleeps for 3 s. The others wait their turn for longer than the timeout.
        external(sleeper, executor, timeout=0.5)([[3], *([0.1 + k / 100] for k in range(9))])
    assert caught.value.xi.tolist() == [[3]]


@pytest.mark.slow
def test_a_process_pool(tmp_path):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check_study(pool, tmp_path)
        with pytest.raises(RuntimeError, match="executor failed.*pickle"):
            external(lambda xi: 1.0, pool)(XI)
        with pytest.raises(RuntimeError, match="executor failed.*BrokenProcessPool"):
            external(die, pool)(XI)


def test_a_thread_pool(tmp_path):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        check_study(pool, tmp_path)
        threading.Timer(0.2, pool.shutdown, kwargs={"cancel_futures": True}).start()
        with pytest.raises(RuntimeError, match="executor failed.*cancelled"):
            external(sleeper, pool)(0.4 + XI**2 / 100)


@pytest.mark.slow
def test_a_dask_cluster_on_loopback(tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "w"}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:  # noqa: SIM117
        with Client(cluster) as client:
            check_study(client.get_executor(), tmp_path / "runs")
            np.testing.assert_array_equal(external(np.sum, client)(XI), XI.sum(axis=1))
            check_interrupt(client, tmp_path)
            threading.Timer(0.3, client.close).start()
            with pytest.raises(RuntimeError, match="executor failed"):
                external(sleeper, client)(0.5 + XI**2 / 100)


def check_interrupt(client, folder):
    """Ctrl-C comes while the first runs are under way."""
    log = folder / "started"
    log.mkdir()

    def model(xi):
        (log / str(xi[0])).touch()
        time.sleep(1)
        return xi[0]

    def interrupt():
        while not any(log.iterdir()):
            time.sleep(0.02)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        external(model, client, folder / "kept")(XI)
    signal.signal(signal.SIGINT, previous)
    with contextlib.closing(sqlite3.connect(folder / "kept/runs.sqlite")) as store:
        [(kept,)] = store.execute("SELECT COUNT(*) FROM results")
    assert 2 <= kept == len(list(log.iterdir())) < len(XI)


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
    assert len(set(runs)) == len(runs) - 1 == result.calls  # One is repeated as a check.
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
    assert len(runs) == len(XI) + 1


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


def margin(xi, load=1.0):
    return 3 - load * xi[0]


def test_other_code_or_arguments_never_get_the_stored_results(tmp_path):
    external(functools.partial(margin, load=1), store=tmp_path / "a")(XI)
    with pytest.warns(rf.RandomFieldWarning, match="12 runs of another version") as caught:
        heavy = external(functools.partial(margin, load=20), store=tmp_path / "a")
    np.testing.assert_array_equal(heavy(XI), 3 - 20 * XI[:, 0])
    version = str(caught[0].message).split("'")[-2]
    with pytest.raises(ValueError, match="holds runs of another model"):
        external(functools.partial(margin, load=20), store=tmp_path / "a", version=version)(XI)
    external(lambda xi: xi[0], store=tmp_path / "b")(XI)
    with pytest.warns(rf.RandomFieldWarning, match="another version"):
        np.testing.assert_array_equal(
            external(lambda xi: xi[1], store=tmp_path / "b")(XI), XI[:, 1]
        )


def test_a_change_outside_the_code_shows_when_a_run_is_repeated(tmp_path):
    deck = tmp_path / "deck"
    deck.write_text("1")

    def model(xi):
        return min(float(deck.read_text()) * load * xi[0], 0)  # Half of the runs share a result.

    load = 1.0
    (g := external(model, store=tmp_path))(XI)
    load = 2.0
    with pytest.raises(ValueError, match="another model"):
        g(XI)
    load = 1.0
    g(XI)
    deck.write_text("2")
    with pytest.raises(ValueError, match="another model"):
        g(XI)
    for rows in (XI, XI + 1):
        with pytest.raises(ValueError, match="another model"):
            external(model, store=tmp_path)(rows)


def test_a_first_run_that_both_models_share_does_not_pass_for_the_check(tmp_path):
    def study(load):
        g = external(lambda xi: margin(xi, load), store=tmp_path)
        return g(np.zeros((1, 2))), g(XI)

    study(1.0)
    with pytest.raises(ValueError, match="another model"):
        study(3.0)


def test_arguments_within_arguments_tell_versions_apart(tmp_path):
    def model(xi, options):
        return min(xi[0], options["limits"].cap)

    external(functools.partial(model, options={"limits": SimpleNamespace(cap=9)}), store=tmp_path)(
        XI
    )
    with pytest.warns(rf.RandomFieldWarning, match="another version"):
        external(
            functools.partial(model, options={"limits": SimpleNamespace(cap=0)}), store=tmp_path
        )


def test_a_model_may_reuse_the_array_of_its_result():
    result = np.zeros(2)
    np.testing.assert_array_equal(external(lambda xi: np.positive(xi, out=result))(XI), XI)


def test_a_store_of_release_09572f1_serves_its_own_model_only(tmp_path):
    shutil.copy(Path(__file__).with_name("store-09572f1.sqlite"), tmp_path / "runs.sqlite")
    with pytest.raises(ValueError, match="another model"):
        external(functools.partial(margin, load=20), store=tmp_path)(XI)
    runs = []

    @functools.wraps(margin)
    def counted(xi):
        runs.append(xi)
        return margin(xi)

    for _ in range(2):
        np.testing.assert_array_equal(external(counted, store=tmp_path)(XI), 3 - XI[:, 0])
    assert len(runs) == 2


@pytest.mark.parametrize("workers", [0, 2])
def test_a_run_is_tried_again_as_often_as_asked(workers):
    tries = []

    def model(xi):
        tries.append(xi[0])
        return xi[0] if tries.count(xi[0]) % 3 == 0 else 1 / 0

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        executor = pool if workers else None
        np.testing.assert_array_equal(external(model, executor, retries=2)(XI), XI[:, 0])
        with pytest.raises(FailedRuns, match="in 12 of its runs.*ZeroDivisionError"):
            external(model, executor, retries=1)(XI)


def test_bounds_count_the_runs_without_a_number_both_ways():
    runs = []

    def model(xi):
        runs.append(xi.tobytes())
        if xi[1] > 2:
            raise RuntimeError("no convergence")
        return 2.5 - xi[0]

    lower, upper = bounds(0, external(model), 2, 2000)
    crashes, fails = stats.norm.sf([2, 2.5])
    for result, truth in ((lower, fails * (1 - crashes)), (upper, crashes + fails * (1 - crashes))):
        assert abs(np.log(result.probability / truth)) < 3.5 * result.cov
    assert len(set(runs)) == len(runs)
    lower, upper = bounds(0, lambda xi: 2 - xi[:, 0], 2)
    assert lower is upper
