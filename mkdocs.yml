site_name: torch_trpca
site_description: Split a tensor into a low-rank part and sparse outliers, and fill in what is missing
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk
strict: true
hooks: [docs/site_pages.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            extensions: [griffe_inherited_docstrings]
            filters: ["!^_", "^__getitem__$"]
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - examples.md
      - fill.md
      - components.md
      - anomalies.md
      - solvers.md
      - notebook.md
  - Methods: [default.md, shrinkage.md, rings.md, tubal.md, streams.md, tasks.md, papers.md]
  - Files: [cli.md, formats.md, tables.md]
  - At scale: [training.md, gpu.md, kernels.md, large.md]
  - The project: [limits.md, benchmarks.md, architecture.md]
  - Reference: [api.md]  # the hook adds a page for each public name
