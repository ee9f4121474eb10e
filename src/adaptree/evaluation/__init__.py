"""Test-then-train on a table: what each column is for, the loop, and its running scores."""
