"""How the Newton-type methods find one pair after another, and deflate it."""
