"""A stand-in for a network, whose output is given."""


class FixedNetwork:
    """A network with one log field, and perhaps fixed memberships."""

    def __init__(self, log_field, shares=None):
        self.log_field = log_field
        self.shares = shares

    def __call__(self, image):
        return self.log_field

    def inverse_field(self, image, size):
        return (-self.log_field).exp()

    def memberships(self, image):
        return self.shares
