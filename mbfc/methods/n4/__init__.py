"""N4 (Tustison et al., 2010) in separable form."""
