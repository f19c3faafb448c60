# `make docs` copies the README, docs/, notebooks/ and this folder to build/manual, so that the links
# between pages are the same as in the repository.
site_name: petrijax
docs_dir: ../build/manual
site_dir: ../build/site
strict: true
validation: { anchors: warn, unrecognized_links: warn }
use_directory_urls: false # so that the pages open with no server
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], cache: false, include_requirejs: false, custom_mathjax_url: "" }
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            extensions: [examples.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options: { warnings: false }
nav:
  - README.md
  - docs/ideas.md
  - Guides:
      - docs/guides/buffer.md
      - docs/guides/queues.md
      - docs/guides/epidemic.md
      - docs/guides/maintenance.md
      - docs/pitfalls.md
  - Models:
      - docs/model-format.md
      - docs/delays.md
      - docs/fluid-places.md
      - docs/formats.md
      - docs/structure.md
  - Engines:
      - docs/engines.md
      - docs/exact.md
      - docs/simulation.md
      - docs/fluid.md
      - docs/moments.md
      - docs/reliability.md
      - docs/totals-and-passages.md
  - Fits and studies:
      - docs/fitting.md
      - docs/learned-flows.md
      - docs/studies.md
      - docs/likelihood.md
      - docs/posterior.md
      - docs/jax.md
  - Notebooks:
      - notebooks/1-first-net.ipynb
      - notebooks/2-manufacturing-line.ipynb
      - notebooks/3-julvez-net.ipynb
      - notebooks/4-workshop.ipynb
      - notebooks/5-tank.ipynb
      - notebooks/6-parameter-study.ipynb
      - notebooks/7-learned-flows.ipynb
  - Reference:
      - docs/api.md
      - site/reference.md
      - docs/command-line.md
      - docs/pictures.md
      - docs/gpus-and-clusters.md
      - docs/performance.md
  - For contributors:
      - docs/architecture.md
      - docs/internals/exact.md
      - docs/internals/simulation.md
      - docs/internals/fluid.md
      - docs/internals/moments.md
      - docs/internals/constant-speeds.md
      - docs/internals/learned-flows.md
      - docs/internals/data-fits.md
      - docs/internals/sweeps.md
