"""Named models, and made-up experiments on them."""
