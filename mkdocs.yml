site_name: ProxRL
theme: readthedocs
extra_css: [style.css]
nav:
  - Getting started: index.md
  - The idea: idea.md
  - Scoring in d3rlpy: d3rlpy.md
  - Your own logs: own-logs.md
  - Analysing a study: studies.md
  - Checking a log: checking.md
  - Tables: tables.md
  - Files and dates: files.md
  - The command: command.md
  - Large logs: large-logs.md
  - The catheter study: catheter.md
  - Environments: environments.md
  - Estimators: estimators.md
  - The belief: belief.md
  - Continuous actions: doses.md
  - The twin: twin.md
  - Learning a policy: learning.md
  - Warnings: warnings.md
  - Sensitivity: sensitivity.md
  - The paper: paper.md
  - Benchmarking: benchmarking.md
  - Results: results.md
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
