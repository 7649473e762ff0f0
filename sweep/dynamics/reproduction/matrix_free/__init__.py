"""R0 of a large model, and Rt of any: F V⁻¹ is applied to vectors, array by array, and never formed."""
