"""What source rows mean, as plain functions of the rows. Nothing here touches the database.

Begin with `reconciling`, which lists the rules in their order. They are in `entries`, `histories`,
`by_terms` and `dealers`. `identity` defines a source row, `likeness` compares the terms of two
rows, and `citing` compares their ids. `file_changes` says which rows a changed file has dropped.

The rules use these words, besides those that `monitor.store.ledger` defines:

- A row's *terms* are its symbol, time, price, size, side, parties and settlement date.
- An amendment *cites* the id of the trade that it is about.
- A *plain* row is a trade, and not an amendment.
- A trade's *versions* are its original row and its corrections. At most one of them stands.
- *Twins* are separate trades whose rows are identical, such as two equal fills in one second.
- A row's `numbering` names the series that its id belongs to. Each of FINRA's products has its own,
  and a vendor's rows have none. So `if row.numbering` asks whether the row is FINRA's.

In doubt a trade stands, since a wrong withdrawal loses it silently.
"""
