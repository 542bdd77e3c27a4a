site_name: riskzoo
site_dir: build/site
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, content.code.copy]

# The hook adds each model to Models and Reference.
hooks: [tools/site_hook.py]
nav:
  - Manual:
      - index.md
      - interface.md
      - data.md
      - reading-a-report.md
      - many-fits.md
      - clusters.md
      - validating-scores.md
      - coverage.md
      - evidence.md
      - your-own-model.md
      - saved-fits.md
      - adding-a-model.md
  - Models:
      - models/index.md
      - gallery.md
  - Reference:
      - reference/index.md

markdown_extensions: [def_list, pymdownx.highlight, pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/view]
          options:
            docstring_style: null
            extensions: [tools/site_docstrings.py]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
