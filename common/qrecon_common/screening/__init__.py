"""What a node checks about a key's bits before it discloses anything."""
