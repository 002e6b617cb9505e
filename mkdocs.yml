site_name: magmaclust_torch
site_description: Cluster short, irregular series and forecast new ones
strict: true
use_directory_urls: false  # So that the built site also opens from a folder.
exclude_docs: "*.py\n__pycache__"
hooks: [docs/hooks.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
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
  - For analysts:
      - tutorial.md
      - case-study.md
      - command-line.md
      - files.md
      - clusters.md
      - choosing.md
      - covariates.md
      - events.md
      - outcomes.md
      - outputs.md
  - For PyTorch engineers:
      - pytorch.md
      - kernels.md
      - gpytorch.md
      - large-cohorts.md
      - saving.md
  - Method and evidence:
      - model.md
      - accuracy.md
      - benchmarks.md
      - lcmm.md
      - magmaclustr.md
  - Reference:
      - api.md
      - reference.md
