"""The worker's HTTP routes. Faust's own web server stays off."""
