"""From files to checked loans, ratings and economic series."""
