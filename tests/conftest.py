import functools
import gc
import os
from pathlib import Path

import jax
import pytest

from rfjax._utils.frames import call_with_large_frame

jax.config.update("jax_enable_x64", True)
os.environ["RFJAX_CACHE"] = "off"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that workers share a GPU
gc.set_threshold(500_000)  # tracing makes many objects, and collecting them all is slow

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--jax-defaults", action="store_true", help="compile as a user's JAX does")


def pytest_configure(config):
    """The tests are small, so compiling is nearly all of their time."""
    if config.getoption("--jax-defaults"):
        return
    if config.option.markexpr == "device":
        flags = "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"
        os.environ.setdefault("XLA_FLAGS", flags)
        return
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"  # for the processes that tests start
    if jax.__version__.startswith("0.10."):
        # Its older code generator compiles twice as fast, and a program in one part faster still.
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


def pytest_ignore_collect(collection_path, config):
    """`-m device` needs only the core's dependencies, and the other files import more."""
    if config.option.markexpr == "device" and collection_path.is_file():
        return collection_path.name != "test_accelerator.py"
    return None


def pytest_runtest_setup(item):
    item.runtest = functools.partial(call_with_large_frame, item.runtest)


def pytest_sessionfinish():
    gc.freeze()  # or pytest would search all compiled programs for garbage, five times


@pytest.fixture
def data():
    """The folder of public data sets, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip(f"the public data sets are not in {DATA}")
    return DATA


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def optimized():
    """For a test whose time goes to running its programs, and not to compiling them."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def forget_programs_past(mappings):
    """Each compiled program maps memory, and Linux ends a process at 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > mappings:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def bounded_compilations():
    forget_programs_past(25_000)


@pytest.fixture(autouse=True)
def bounded_compilations_of_slow_tests(request):
    if request.node.get_closest_marker("slow"):
        forget_programs_past(40_000)
