"""The end-of-day report.

`day` reads the facts, with its `stacks` and the feed's `health`. `headline` sums them up, `page`
makes the files from `templates`, `plots` and the `sheet`, and `publishing` puts them on disk.
"""
