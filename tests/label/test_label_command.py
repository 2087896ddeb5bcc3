"""What ``mbfc label`` refuses before it starts a server."""

from helpers import refuses


def test_a_missing_folder_is_named():
    refuses("label", "--studies", "nowhere", saying="nowhere: no such folder")


def test_a_port_out_of_range_is_refused():
    refuses("label", "--studies", ".", "--port", 70000, saying="--port must be")


def test_an_origin_needs_a_scheme():
    refuses("label", "--studies", ".", "--allow-origin", "localhost:3000", saying="scheme")


def test_a_folder_that_is_no_bundle_is_refused():
    refuses("label", "--studies", ".", "--bundle", ".", saying="inference.json")
