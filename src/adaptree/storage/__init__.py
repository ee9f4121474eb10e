"""The saved format, pickles, and migrations from earlier versions. See docs/development.md."""
