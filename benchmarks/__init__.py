"""flexloop against its peers, measured in one run. See docs/explanation/performance.md."""
