site_name: cdlkeras
site_dir: build/site
strict: true
theme: readthedocs
exclude_docs: |
  *.dot
  *.py
  *.pyc
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
markdown_extensions:
  - pymdownx.superfences
nav:
  - index.md
  - Tutorials:
      - tutorials/shop.md
      - tutorials/keras.md
  - Guides:
      - data.md
      - columns.md
      - model.md
      - backtest.md
      - recommending.md
      - shop.md
      - history.md
      - serving.md
      - going-live.md
      - lift.md
      - saved-model.md
      - encoders.md
      - parts.md
      - uncertainty.md
      - backends.md
      - scaling.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/routes.md
      - reference/reading.md
      - method.md
      - glossary.md
      - upgrading.md
      - developing.md
  - Measurements:
      - quality.md
      - speed.md
      - paper.md
      - benchmarks.md
