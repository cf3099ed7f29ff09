"""Regenerate the sample data: python -m sample_data.generate"""

from pathlib import Path

import numpy as np

from sample_data import satellite, street

SEED = 2016

if __name__ == "__main__":
    output_directory = Path(__file__).parent
    street.write_samples(output_directory, np.random.default_rng(SEED))
    satellite.write_samples(output_directory / "clouds", np.random.default_rng(SEED))
