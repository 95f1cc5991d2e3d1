site_name: rollcast
strict: true
use_directory_urls: false
theme: {name: mkdocs, highlightjs: false}
hooks: [scripts/site_home.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Learn: [tutorial.md, recipes.md, glossary.md]
  - Data: [data.md, layouts.md, agency.md, inspect.md, macro.md, simulator.md]
  - The model: [training.md, evaluation.md, challengers.md, method.md]
  - Forecasts: [scoring.md, loss.md, quarter-end.md, intervals.md, gpu.md]
  - Classical tools: [classical.md, continuous-time.md, continuous-time-studies.md]
  - Reference: [settings.md, diagnostics.md, python.md, api.md, benchmarks.md, troubleshooting.md,
      upgrading.md, architecture.md]
