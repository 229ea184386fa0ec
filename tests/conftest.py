import gnuradio.gr  # noqa: F401  A missing GNU Radio must fail the run, not skip tests.
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
