site_name: episweep
site_description: Parameter sweeps of compartmental epidemic models
site_dir: out/site
use_directory_urls: false # so that links also work in pages opened as files
exclude_docs: /site/
hooks: [docs/site/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as GitHub makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"/]+' # so that `best_fit` finds `study.best_fit(...)`
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]

nav:
  - Home: README.md
  - Tutorials:
      - A map of behaviour: tutorial.md
      - Age groups: tutorial-strata.md
      - From data to policy: tutorial-fit.md
      - A school outbreak: tutorial-school.md
      - Gallery: gallery.md
  - How-to:
      - Indexed models: indexed-models.md
      - SBML: sbml.md
      - Events and outcomes: events-and-outcomes.md
      - Sensitivity: sensitivity.md
      - Fitting: fitting.md
      - PEtab: petab.md
      - Forecasts: forecasts.md
      - Policies: policies.md
      - Optimal control: control.md
      - Cost-effectiveness: cost-effectiveness.md
      - Stochastic runs: stochastic.md
      - Algebra: algebra.md
      - Bifurcations: bifurcations.md
      - Cycles: cycles.md
      - Attractors: attractors.md
      - Plots: plots.md
      - Clusters: clusters.md
      - Testing: testing.md
  - Reference:
      - Model file: model-file.md
      - Study file: study-file.md
      - Designs: designs.md
      - Observations: observations.md
      - Files: files.md
      - Commands: commands.md
      - Python: python.md
      - Python reference: python-reference.md
      - Dataset: dataset.md
      - Catalogue: catalogue.md
      - Upgrading: upgrading.md
      - Glossary: glossary.md
  - Explanation:
      - Integration: integration.md
      - Large models: large-models.md
      - Gradients: gradients.md
      - Equilibria: equilibria.md
      - Reproduction numbers: reproduction-numbers.md
      - Guarantees: guarantees.md
      - Performance: performance.md
      - Architecture: architecture.md
