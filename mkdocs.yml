site_name: jrobust
site_description: Robust state estimation in JAX
theme:
  font: false
  features: [content.code.copy, navigation.footer]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: math
          format: !!python/name:tools.mathml.fence
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            heading_level: 3
            members: false
            docstring_options: {warn_missing_types: false}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - design.md
  - gallery.md
  - coming-from.md
  - choosing.md
  - models.md
  - equations.md
  - integration.md
  - failures.md
  - studies.md
  - tuning.md
  - linear.md
  - polytopic.md
  - logs.md
  - log-files.md
  - command-line.md
  - export.md
  - scale.md
  - speed.md
  - papers.md
  - api.md
  - architecture.md
