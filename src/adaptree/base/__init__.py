"""The protocol that every model and wrapper meets, and the public methods on top of it."""
