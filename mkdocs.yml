site_name: meterax
site_dir: build/site
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another host.
extra_css: [site.css]
hooks: [docs/mkdocs_hooks.py]
exclude_docs: "*.py\n__pycache__/"
not_in_nav: source/
