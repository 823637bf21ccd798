site_name: vbill_dask
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/survey.md
      - guides/insurance.md
      - guides/differences.md
      - guides/frailty.md
      - guides/disease.md
      - guides/billion.md
  - Reference:
      - data.md
      - text.md
      - formulas.md
      - families.md
      - priors.md
      - panels.md
      - related.md
      - absorbed.md
      - survival.md
      - results.md
      - after.md
      - translating.md
      - models.md
      - clusters.md
      - limits.md
      - formats.md
      - api.md
  - Method:
      - method.md
      - crossed.md
      - reading.md
      - performance.md
      - paper.md
      - architecture.md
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
