"""The experiments of Nitani and Kyochi: python -m benchmarks.paper [--data DIR]."""
