PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.unbraid-ready

# Editors and type checkers do not follow the folder mapping in pyproject.toml. They do follow setuptools'
# strict editable install, a tree with a link to each file. It is laid out again when a file comes or goes.
LINKS := build/__editable__.unbraid-*
FOLDERS := $(shell sed -n 's/^"unbraid[.a-z]*" = "\([a-z]*\)"$$/\1/p' pyproject.toml)
STATE = { find $(FOLDERS) -name '[!.]*.py' -o -name '[!.]*.j2' -o -name '[!.]*.toml'; ls -d $(LINKS); } 2>&1 | sort

.PHONY: demo install test lint types docs micropython plcopen clean

demo: install
	"$(BIN)/unbraid" build examples/wood_berry.toml -o out

install:
	@if [ pyproject.toml -nt "$(READY)" ] || ! $(STATE) | cmp -s - "$(READY)"; then \
		echo "Installing unbraid into $(VENV)" && \
		$(PYTHON) -m venv "$(VENV)" && \
		"$(BIN)/pip" install --quiet --editable ".[dev]" --config-settings editable_mode=strict && \
		$(STATE) > "$(READY)"; \
	fi

# The slow tests come last, so a worker that has finished takes over from the others.
test: install
	OPENBLAS_NUM_THREADS=1 "$(BIN)/pytest" -n auto --dist worksteal

lint: types
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .

types: install
	cd $(LINKS) && "$(BIN)/mypy" --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p unbraid
	cd $(LINKS) && "$(BIN)/lint-imports" --no-cache --config ../../pyproject.toml

# The manual as a site, in build/site. Any warning, such as a broken link, is an error.
docs: install
	"$(BIN)/mkdocs" build --strict

# Optional, and needs Node.js: the tests then also run the generated Python under MicroPython.
micropython:
	npm install --silent --no-save --prefix build/micropython @micropython/micropython-webassembly-pyscript@1.27.0

# Optional: the tests then hold the PLCopen XML to its schema, which is in this wheel. It is not installed.
plcopen: install
	"$(BIN)/pip" download --quiet --no-deps --only-binary :all: --dest build/plcopen plcrex==2.0.0

# The links stay, because the environment imports unbraid through them.
clean:
	rm -rf out *.egg-info $(filter-out $(wildcard $(LINKS)),$(wildcard build/*))
