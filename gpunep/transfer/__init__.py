"""The transfer function cᴴT(z)⁻¹b at many points, from a reduced model round each of a few shifts."""
