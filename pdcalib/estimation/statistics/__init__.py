"""The statistics that can be estimated, each with its influence function."""
