"""The end-of-day report.

1. `day` reads everything that the report says. It takes each stack's prices from `coupons`.
2. `headline` sums the day up in a sentence.
3. `page` makes the files, with plots from `pictures`.
"""
