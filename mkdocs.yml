site_name: meterax
site_dir: build/site
use_directory_urls: false
theme: readthedocs
