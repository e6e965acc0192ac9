"""What a worker serves over HTTP: the JSON API, the feed, the live page, metrics and probes."""
