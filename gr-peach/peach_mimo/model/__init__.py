"""The problem: pilots, covariances and the link that joins them."""
