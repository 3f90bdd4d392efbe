"""Many tables as one report, with contents and a page on methods."""
