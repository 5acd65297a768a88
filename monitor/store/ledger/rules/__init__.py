"""What reported rows mean, as plain functions of the rows. Nothing here touches the database.

1. `identity` gives each row its uid, and `likeness` compares the terms of two.
2. `entries` gathers the tellings of one row into an entry, and `rounding` aligns their seconds.
3. `folding` sorts entries into trades by their ids (`citing`), and `histories` orders each one's
   versions. What ids leave open goes to `guessing`.

`file_changes` says which rows a new version of a watched file withdraws.

In doubt a trade stands, since a wrong withdrawal loses it silently.
"""
