"""`fit`: spatial regression from a table and a formula."""
