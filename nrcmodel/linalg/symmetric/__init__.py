"""Factor a symmetric matrix many times, where its entries change and its pattern does not."""
