site_name: pymc_is
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [style.css]
nav:
  - index.md
  - Tutorials:
      - tutorials/multilevel.md
      - tutorials/counts.md
      - tutorials/paper.md
      - tutorials/selection.md
      - tutorials/proposals.md
  - How to:
      - comparison.md
      - cross-validation.md
      - hypotheses.md
      - latent.md
      - selection.md
      - proposals.md
      - sequential.md
      - integrals.md
      - large-runs.md
      - from-sample-smc.md
  - Background:
      - trust.md
      - priors.md
      - methods.md
      - methods-chains.md
      - methods-latent.md
      - methods-neighbours.md
      - methods-filters.md
      - methods-selection.md
      - performance.md
  - Reference:
      - results.md
      - selection-priors.md
      - backends.md
      - api.md
  - For contributors:
      - architecture.md
      - compiler.md
markdown_extensions:
  - tables
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.magiclink
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
validation:
  anchors: warn
  omitted_files: warn
