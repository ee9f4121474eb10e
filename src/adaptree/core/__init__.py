"""What every model shares: columns, scaling, intervals, the row loop and the saved format."""
