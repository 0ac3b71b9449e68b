"""Speed and memory targets, measured as ratios within one run. Start with `make bench`."""
