"""The one check of what users pass to a public call, driven by its signature."""
