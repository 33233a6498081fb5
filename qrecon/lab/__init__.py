"""Tools for studying qrecon itself: benchmarks, the design of codes, the paper's experiments and throwaway
links."""
