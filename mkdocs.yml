site_name: mocoexp
site_description: Run, sweep and compare motion-corrected MRI reconstructions
site_dir: build/site
use_directory_urls: false  # so that the built pages also open from disk

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

extra_css: [site.css]

validation:  # with --strict, each of these fails the build
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - tools/site_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["tools/site_hooks.py:PlainDocstrings"]
            docstring_style: null
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # As on GitHub, so that a link to a heading works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-movie.md
      - tutorials/wrong-picture.md
      - tutorials/sweep-and-compare.md
      - The operators in ten lines: operators.md
      - tutorials/extending.md
      - tutorials/paper.md
  - Input:
      - your-data.md
      - preparation.md
      - calibration.md
      - phantom.md
      - series.md
  - Running:
      - configuration.md
      - sweeps.md
      - comparing.md
      - trackers.md
      - clusters.md
  - Methods:
      - methods/moco-joint.md
      - methods/extreme-mri.md
      - methods/moco-mslr.md
      - methods/moco-storm.md
      - methods/binned.md
      - methods/learned.md
      - methods/other-programs.md
      - published.md
  - Output:
      - run-folder.md
      - exports.md
      - analysis.md
      - lungs.md
      - report.md
      - figures.md
      - viewer.md
  - Evidence:
      - results.md
      - performance.md
  - Reference:
      - glossary.md
      - api.md
      - upgrading.md
      - architecture.md
      - contributing.md
