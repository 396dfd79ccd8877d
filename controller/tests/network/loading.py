import warnings

from forestcast.network.load import load_network


def load(source, **options):
    """The network, and its warnings without the source's name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return load_network(source, **options), [str(warning.message).partition(": ")[2] for warning in caught]
