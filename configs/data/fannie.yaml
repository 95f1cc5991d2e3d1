format: fannie
