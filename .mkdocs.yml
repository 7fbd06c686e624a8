site_name: nrcmodel
site_description: Nonconvex penalties in CVXPY, with a certificate of convexity
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
watch: [README.md, examples, nrcmodel]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: /examples/
extra_css: [site.css]
theme:
  name: material
  font: false # web fonts would need the internet
  icon:
    logo: material/chart-bell-curve
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light colours }
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/hooks.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Overview: index.md
  - tutorial.md
  - gallery.md
  - Guide:
      - gains.md
      - modelling.md
      - adaptive.md
      - tuning.md
      - imaging.md
      - estimators.md
      - certification.md
      - solving.md
  - Reference:
      - All names: api.md
      - reference/penalties.md
      - reference/expressions.md
      - reference/problem.md
      - reference/results.md
      - reference/errors.md
      - reference/estimators.md
      - reference/plots.md
      - glossary.md
  - More:
      - examples/README.md
      - benchmarks.md
      - paper.md
      - architecture.md
