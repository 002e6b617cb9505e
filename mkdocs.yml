site_name: magmaclust_torch
site_description: Cluster short, irregular series and forecast new ones
use_directory_urls: false  # So that the built site also opens from a folder.
validation: {invalid_links: true, invalid_link_anchors: true}

theme:
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions: [pymdownx.superfences, {toc: {permalink: true}}]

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
            separate_signature: true
            members_order: source
            filters: ["!^_"]

nav:
  - index.md
  - Tutorials:
      - layer-tutorial.md
      - tutorial.md
      - case-study.md
      - outputs-case-study.md
  - How to:
      - pytorch.md
      - gpytorch.md
      - kernels.md
      - outputs.md
      - large-cohorts.md
      - clusters.md
      - choosing.md
      - questions.md
      - covariates.md
      - events.md
      - outcomes.md
      - command-line.md
      - files.md
      - saving.md
      - lcmm.md
      - magmaclustr.md
  - The model:
      - model.md
      - accuracy.md
      - benchmarks.md
  - Reference: reference.md
