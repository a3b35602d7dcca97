site_name: ProxRL
theme: readthedocs
extra_css: [style.css]
nav:
  - Getting started: index.md
  - The idea: idea.md
  - Judge a policy:
      - From a table to a decision: own-logs.md
      - Giving a policy: policies.md
      - Scoring in d3rlpy: d3rlpy.md
      - Continuous actions: doses.md
  - Learn a policy:
      - Learning a policy: learning.md
      - The twin: twin.md
  - Analyse a study:
      - Analysing a study: studies.md
      - Checking a log: checking.md
      - The catheter study: catheter.md
  - Benchmark a method:
      - Benchmarking: benchmarking.md
      - Environments: environments.md
      - Results: results.md
  - Methods:
      - Estimators: estimators.md
      - The belief: belief.md
      - Sensitivity: sensitivity.md
      - The paper: paper.md
  - Reference:
      - The command: command.md
      - Tables: tables.md
      - Files and dates: files.md
      - Large logs: large-logs.md
      - Warnings: warnings.md
      - File formats: format.md
      - Architecture: architecture.md
      - API reference: api.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            merge_init_into_class: true
            show_labels: false
            filters: ["!^_"]
            heading_level: 3
            show_root_toc_entry: false
            docstring_options: {warn_unknown_params: false}
