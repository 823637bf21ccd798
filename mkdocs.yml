site_name: vbill_dask
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - data.md
  - text.md
  - formulas.md
  - families.md
  - panels.md
  - crossed.md
  - related.md
  - results.md
  - after.md
  - translating.md
  - models.md
  - clusters.md
  - limits.md
  - method.md
  - performance.md
  - paper.md
  - formats.md
  - architecture.md
  - api.md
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
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            members_order: source
            inherited_members: true
            filters: ["!^_"]
