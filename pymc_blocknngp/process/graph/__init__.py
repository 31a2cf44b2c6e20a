"""From sites to blocks and parents."""
