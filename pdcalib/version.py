"""The release, which reports and saved fits name."""

VERSION = "0.4.0"
