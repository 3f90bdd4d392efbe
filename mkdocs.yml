site_name: pdcalib
theme:
  name: readthedocs
  highlightjs: false
extra_css: [manual.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            extensions: [docs/split_arguments.py]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
nav:
  - Start here:
      - Overview: index.md
      - tutorial_survey.md
      - tutorial_poll.md
      - tutorial_census.md
      - names.md
      - translations.md
  - Make weights:
      - weights.md
      - nonresponse.md
      - polls.md
      - infeasible.md
      - gls.md
      - tables.md
  - Prepare totals and data:
      - totals.md
      - files.md
      - input.md
      - validation.md
  - Estimate and test:
      - variance.md
      - designs.md
      - replicates.md
      - statistics.md
      - contrasts.md
      - regression.md
  - Publish:
      - tabulate.md
      - describe.md
      - formats.md
      - questionnaires.md
      - report.md
      - publishing.md
      - public_files.md
      - saving.md
  - Censuses and small areas:
      - undercount.md
      - imputation.md
      - zones.md
      - dask.md
  - Reference:
      - Weights: api/weights.md
      - Totals and checks: api/totals.md
      - Estimates: api/estimates.md
      - Tables and files: api/publishing.md
      - Census work: api/census.md
  - Background:
      - methods.md
      - studies.md
      - performance.md
      - limits.md
      - format.md
      - upgrading.md
      - contributing.md
