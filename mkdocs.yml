site_name: jmize
site_description: Classical optimizers for JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members: false
            docstring_options: { warn_unknown_params: false }
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
nav:
  - Start: index.md
  - Guide:
      - methods.md
      - stopping.md
      - training.md
      - batches.md
      - bounds.md
      - constraints.md
      - large.md
      - fitting.md
      - errors.md
      - equations.md
      - data.md
      - derivatives.md
      - pictures.md
  - Coming from:
      - from-r.md
      - from-python.md
  - Reference:
      - limits.md
      - benchmarks.md
      - architecture.md
      - api.md
