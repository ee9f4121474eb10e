"""The Forest: soft trees learned by Kalman steps, a memory of recent rows, and their mixer."""
