# The manual as a site: scripts/docs builds it. The README's table of pages is its navigation.
site_name: spdnet
site_description: Fast learning on covariance (SPD) matrices in PyTorch
site_dir: build/site
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [scripts/site/pages.py]
watch: [README.md, spdnet]

theme:
  name: material
  font: false  # the site loads nothing from the network
  palette: {primary: blue grey, accent: blue}
  icon: {logo: material/matrix}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
extra:
  generator: false
  # The offline plugin fetches a script of this name unless it is given one.
  polyfills: [iframe-worker.js]

markdown_extensions:
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site/docstrings.py]
            allow_inspection: false
            docstring_style: null
            filters: ["!^_", "!^(extra_repr|[gs]et_extra_state|train)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
