"""Coordinates in which distance goes round a barrier, such as a coast. Where sites may lie is called water."""
