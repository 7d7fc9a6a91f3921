PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.unbraid-ready

.PHONY: demo test lint types micropython clean

demo: $(READY)
	"$(BIN)/unbraid" build examples/wood_berry.toml -o out

test: $(READY)
	OPENBLAS_NUM_THREADS=1 "$(BIN)/pytest" -n auto

lint: types
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .

# mypy and import-linter do not follow the folder mapping in pyproject.toml, so they check an installed copy.
types: $(READY)
	rm -rf build/lib build/typed/unbraid
	"$(BIN)/pip" install --quiet --no-deps --upgrade --target build/typed .
	cd build/typed && "$(BIN)/mypy" --config-file ../../pyproject.toml -p unbraid
	cd build/typed && "$(BIN)/lint-imports" --no-cache --config ../../pyproject.toml

# Optional, and needs Node.js: the tests then also run the generated Python under MicroPython.
micropython:
	npm install --silent --no-save --prefix build/micropython @micropython/micropython-webassembly-pyscript@1.27.0

clean:
	rm -rf build out *.egg-info

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	"$(BIN)/pip" install --quiet --editable ".[dev]"
	touch $@
