"""The experiments of `qrecon study`. Only `catalogue` is light enough to import at start-up."""
