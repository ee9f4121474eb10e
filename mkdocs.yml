site_name: adaptree
site_description: Online nonlinear regression in constant memory
use_directory_urls: false # So that the site also opens from the disk.
exclude_docs: "*.py"
extra_css: [theme/tables.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/theme/doctests.py]
            # Public in the source, for the other packages, but no promise to users.
            filters:
              - "!^_"
              - "!^(advance|widen|snapshot|restore|spawn|may_refuse|sequential)$"
              - "!^(measures_delays|adopt|sampled_rows|node_estimates|target_range)$"
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            line_length: 80

nav:
  - Start:
      - Overview: index.md
      - Which model to choose: choosing.md
      - Coming from another library: coming-from.md
      - Upgrading: upgrading.md
  - Worked examples:
      - A live stream: example-live.md
      - A forecast: example-forecast.md
      - A nonlinear system: example-system.md
  - In Python:
      - models.md
      - inputs.md
      - delays.md
      - live.md
      - intervals.md
      - saving.md
      - forecasting.md
      - signals.md
      - keys.md
      - spark.md
      - adapters.md
      - deploying.md
      - reference.md
  - The command:
      - command-line.md
      - files.md
      - report.md
  - Methods and evidence:
      - forest.md
      - trees.md
      - filters.md
      - paper.md
      - benchmarks.md
  - Contributing:
      - development.md
