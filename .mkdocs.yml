site_name: nrcmodel
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            merge_init_into_class: false
            members_order: source
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - tutorial.md
  - gains.md
  - modelling.md
  - adaptive.md
  - tuning.md
  - imaging.md
  - certification.md
  - solving.md
  - estimators.md
  - api.md
  - reference.md
  - glossary.md
  - examples/README.md
  - benchmarks.md
  - paper.md
  - architecture.md
