"""Market series as their publishers write them: rates, house price indexes and the rest."""
