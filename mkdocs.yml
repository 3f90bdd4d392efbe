site_name: pdcalib
theme:
  name: readthedocs
  highlightjs: false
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
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
nav:
  - Tutorial: index.md
  - Tasks:
      - weights.md
      - totals.md
      - nonresponse.md
      - polls.md
      - files.md
      - input.md
      - validation.md
      - infeasible.md
      - tables.md
      - tabulate.md
      - questionnaires.md
      - report.md
      - publishing.md
      - public_files.md
      - variance.md
      - statistics.md
      - designs.md
      - replicates.md
      - zones.md
      - gls.md
      - undercount.md
      - imputation.md
      - dask.md
  - Reference:
      - translations.md
      - methods.md
      - studies.md
      - performance.md
      - limits.md
      - upgrading.md
      - api/weights.md
      - api/totals.md
      - api/estimates.md
      - api/publishing.md
      - api/census.md
      - contributing.md
