"""Speed and memory as ratios, each measured side by side with its yardstick in one run."""
