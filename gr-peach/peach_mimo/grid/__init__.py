"""Channel estimation over antennas, carriers and symbols together, for each user."""
