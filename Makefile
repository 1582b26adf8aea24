PYTHON ?= python3
# Compiling takes and frees much memory, which TCMalloc does faster. It is used if it is installed.
TCMALLOC = $(firstword $(wildcard /usr/lib/*/libtcmalloc_minimal.so.4))
PYTEST = LD_PRELOAD=$(TCMALLOC) OPENBLAS_NUM_THREADS=1 .venv-dev/bin/pytest -n 2 --dist loadfile

.PHONY: demo test test-slow test-all lint docs notebooks bench clean

demo: .venv-demo/.installed
	.venv-demo/bin/rfjax demo

test: .venv-dev/.installed
	$(PYTEST) -m "not slow"

test-slow: .venv-dev/.installed
	$(PYTEST) -m "slow and not jax_defaults"
	$(PYTEST) -m jax_defaults --jax-defaults --dist worksteal

test-all: test test-slow

lint: .venv-dev/.installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports --no-cache

# Any warning, such as that of a broken link, fails the build.
docs: .venv-docs/.installed
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

notebooks: .venv-notebooks/.installed
	cd notebooks && PATH="$(CURDIR)/.venv-notebooks/bin:$$PATH" python run_all.py

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv-* build dist

# One environment per job, named after the extra that it installs. The demo's has none.
.PRECIOUS: .venv-%/.installed
.venv-%/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
