"""The figures of a result, and the pages made from them."""
