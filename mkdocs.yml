site_name: jaxmdp
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: "*.py\n__pycache__/"
hooks: [docs/site_hooks.py]
extra_css: [site.css]
watch: [README.md, jaxmdp, notebooks]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - Using it:
      - tutorial.md
      - choosing.md
      - other-libraries.md
      - building.md
      - criteria.md
      - budgets.md
      - uncertainty.md
      - derivatives.md
      - post-decision.md
      - large-models.md
      - gpu.md
      - files.md
      - commands.md
      - examples.md
      - promise.md
  - Notebooks:
      - Periodic chains: notebooks/1_periodic_chains.md
      - An inventory sweep: notebooks/2_inventory_sweep.md
      - Differentiating the bounds: notebooks/3_differentiating_the_bounds.md
      - Recovering rewards: notebooks/4_recovering_rewards.md
      - The bus engine: notebooks/5_estimating_the_bus_engine.md
      - Selfish mining: notebooks/6_selfish_mining.md
      - Dual sourcing: notebooks/7_dual_sourcing.md
      - Restless machines: notebooks/8_restless_machines.md
      - Learning to swim upstream: notebooks/9_learning_to_swim_upstream.md
      - Aiyagari's economy: notebooks/10_aiyagari.md
  - How it works:
      - method.md
      - proof.md
      - algorithms.md
      - benchmarks.md
      - architecture.md
  - Names:
      - interface.md
      - reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
