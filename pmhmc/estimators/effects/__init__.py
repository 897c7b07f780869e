"""Effects without particles: their terms, and the Gaussian transport that draws them all."""
