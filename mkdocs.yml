site_name: unbraid
site_description: Decoupling control, from a multivariable plant with dead time to verified C
site_dir: build/site
use_directory_urls: false # So that the links also work in pages that are opened as files.
exclude_docs: theme/*.py

theme:
  name: material
  font: false # The reader's own fonts: the pages ask no other host for anything.
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [theme/manual.css]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Glossary: glossary.md
  - Guide:
      - Plant file: plant-file.md
      - Fitting a model to a log: fitting.md
      - How a model is estimated: estimation.md
      - Coming from MATLAB: matlab.md
      - Commands: commands.md
      - Working in Python: python.md
      - Reading the analysis: analysis.md
      - Design methods: methods.md
      - Model error and noise: uncertainty.md
      - Schedules and measured disturbances: schedules.md
      - Manual loops and overrides: operation.md
      - Verification: verification.md
      - Simulation and studies: simulation.md
      - Generated code: generated-code.md
      - Running on a PLC: plc.md
      - Testing on a target: hardware.md
      - Exact theory: theory.md
  - API reference:
      - Main functions: api/functions.md
      - Models and problems: api/models.md
      - Results: api/results.md
      - Fitting: api/fitting.md
      - Errors: api/errors.md
      - unbraid.theory: api/theory.md
  - Project:
      - Limits: limits.md
      - Measured results: results.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # Not the checkout's root, whose unbraid/ lacks the sub-packages. The installed package is read.
          paths: [docs]
          options:
            extensions: [docs/theme/public_members.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_source: false
