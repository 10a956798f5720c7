"""The ``dmpc.decompose`` transformation."""
