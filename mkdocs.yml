site_name: rkcal
theme:
  name: material
  features: [content.code.copy]
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - simulators.md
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
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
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
