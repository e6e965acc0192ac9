"""`stream-agg backtest`: comparing methods out of sample on the events of a file.

`archive` reads the events with the engine, and `history` says what was known at any moment.
`walk_forward` steps through that history, refitting each method and scoring its predictions.
`comparison` scales those `losses` and turns them into `results` with a `recommendation`, which
`terminal` and `report` show.
"""
