site_name: rkcal
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - concepts.md
  - tutorial.md
  - choosing.md
  - data.md
  - groups.md
  - series.md
  - noise.md
  - checking.md
  - simulators.md
  - sensitivity.md
  - emulators.md
  - cluster.md
  - pymc.md
  - kriging.md
  - saving.md
  - troubleshooting.md
  - reference.md
  - method.md
  - paper.md
  - validation.md
  - performance.md
  - architecture.md
markdown_extensions:
  - pymdownx.superfences
  - l2m4m:LaTeX2MathMLExtension  # LaTeX to MathML at build time, so the site needs no network
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
