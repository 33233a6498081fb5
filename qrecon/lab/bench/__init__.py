"""The measurements behind `qrecon bench`."""
