"""Guards against errors that two solutions would share, and that their gap therefore cannot show."""
