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
      - start/weighted_file.md
      - start/survey.md
      - start/poll.md
      - start/census.md
      - start/names.md
  - Make weights:
      - weights/calibration.md
      - weights/totals.md
      - weights/input.md
      - weights/nonresponse.md
      - weights/infeasible.md
  - Estimate:
      - estimates/estimates.md
      - estimates/designs.md
      - estimates/tests.md
  - Publish:
      - publish/tables.md
      - publish/questionnaires.md
      - publish/report.md
      - publish/public_files.md
      - publish/saving.md
  - Censuses:
      - census/undercount.md
      - census/zones.md
      - census/dask.md
  - Reference:
      - Weights: reference/weights.md
      - Totals and checks: reference/totals.md
      - Estimates: reference/estimates.md
      - Tables and files: reference/publishing.md
      - Census work: reference/census.md
      - reference/sizes.md
      - reference/format.md
  - Background:
      - background/papers.md
      - background/methods.md
      - background/studies.md
      - background/performance.md
      - background/limits.md
      - background/upgrading.md
      - background/contributing.md
