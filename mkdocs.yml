site_name: kfjax
site_description: A differentiable Kalman filter and smoother in JAX
strict: true
use_directory_urls: false
exclude_docs: |
  /*.py
  __pycache__/
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
hooks: [docs/site_hooks.py]
extra_css: [site.css]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
nav:
  - Getting started:
      - index.md
      - conventions.md
      - choosing.md
      - faq.md
      - migrating.md
  - Forecast a table:
      - command-line.md
      - files.md
      - tables.md
      - auto.md
  - Build and fit a model:
      - components.md
      - non-gaussian.md
      - dynamical-systems.md
      - gaussian-processes.md
      - inference.md
      - fitting.md
      - saving.md
  - Read a fit:
      - decomposition.md
      - standard-errors.md
      - diagnostics.md
      - plots.md
  - Track and estimate online:
      - nonlinear.md
      - tracking.md
      - sequential.md
  - Embed and scale:
      - embedding.md
      - numpyro.md
      - scale.md
  - Background:
      - numerics.md
      - speed.md
      - architecture.md
      - references.md
  - Reference:
      - reference/models.md
      - reference/components.md
      - reference/inference.md
      - reference/fitting.md
      - reference/analysis.md
      - reference/sequential.md
      - reference/tables.md
      - reference/utilities.md
