"""Benchmarks. Each has a make target; docs/performance.md and docs/quality.md hold the results."""
