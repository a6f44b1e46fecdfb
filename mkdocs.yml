site_name: TorchNODEV
site_description: A verifier for neural ODEs that lives inside PyTorch
strict: true
use_directory_urls: false # So that the site can be read from the disk, without a server.

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Asking a question:
      - Models: models.md
      - Boxes, balls and several inputs: inputs.md
      - Branches and masks: branches.md
      - Properties: properties.md
      - Methods, and UNKNOWN: choosing.md
      - Results, files and pictures: results.md
  - Tasks:
      - Classifiers and GNODEs: classifiers.md
      - Closed loops: closed_loops.md
      - Driven systems: driven.md
      - Training: training.md
      - Workers and clusters: parallel.md
      - Coming from the TNODEV paper: ctmm.md
      - ARCH-COMP: arch.md
  - Reference:
      - API: api.md
      - Configs and the command line: configs.md
      - Guarantees: guarantees.md
      - Limits: limits.md
      - Figures: figures.md
  - How it works:
      - Method: method.md
      - The relaxed flow: flow.md
      - Wide fields: wide_flow.md
      - Architecture: architecture.md
      - Glossary: glossary.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  hooks.py
  __pycache__/

hooks:
  - docs/hooks.py

theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the internet. Pygments does its work.

extra_css:
  - tables.css

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
