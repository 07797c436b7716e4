"""Point clouds: their headers, their points and what is measured from them."""
