"""The imputer beside published results: python -m benchmarks.gaps --data DIR [NAME ...]."""
