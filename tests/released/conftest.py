collect_ignore = ["store_release.py"]
