"""Keep the block of ``lbb.relax`` in step with mutable Params, or refuse where it cannot be."""
