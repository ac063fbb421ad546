site_name: calframe
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
nav:
  - Start:
      - index.md
      - Tutorial: tutorial.md
      - Choosing a method: choosing.md
      - migrating.md
      - glossary.md
  - How to use it:
      - studies.md
      - python.md
      - files.md
      - parameters.md
      - domain.md
      - series.md
      - noise.md
      - Groups and several files: groups.md
      - simulators.md
      - fmu.md
      - Slow simulators: runs.md
      - store.md
      - Sensitivity and history matching: screening.md
      - results.md
      - report.md
      - uncertainty.md
  - How it works:
      - methods.md
      - bayes.md
      - surrogates.md
      - theory.md
  - Figures:
      - accuracy.md
      - speed.md
      - limits.md
  - Extending it:
      - plugins.md
      - reference.md
      - architecture.md
