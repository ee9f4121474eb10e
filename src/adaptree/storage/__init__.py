"""The saved format, pickles, and the migrations from earlier versions. See docs/saving.md."""
