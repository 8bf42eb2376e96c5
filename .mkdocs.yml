site_name: evodyn
theme:
  name: material
  font: false
  features: [content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.superfences
  - tables
nav:
  - index.md
  - tutorial.md
  - models.md
  - environments.md
  - analyses.md
  - diagrams.md
  - finite.md
  - jax.md
  - command-line.md
  - sweeps.md
  - files.md
  - methods.md
  - performance.md
  - Gallery:
      - gallery/README.md
      - gallery/virulence.md
      - gallery/superinfection.md
      - gallery/host-resistance.md
      - gallery/chemostat.md
      - gallery/essential-resources.md
      - gallery/seasonal-competition.md
      - gallery/gaussian-competition.md
      - gallery/snowdrift.md
      - gallery/dispersal.md
      - gallery/seed-size.md
      - gallery/bet-hedging.md
      - gallery/flowering-size.md
      - gallery/fishing.md
  - Published models:
      - papers/patch-choice.md
      - papers/sex-allocation.md
      - papers/refuge.md
      - papers/host-preference.md
      - papers/egg-load.md
  - ecoevo.md
  - reference.md
  - contributing.md
