"""Calendar months as whole numbers, against pandas."""

import numpy as np
import pandas as pd
import pytest

from hazards.data.quarters import month_of


@pytest.mark.parametrize("unit", ["D", "ms", "ns"])
def test_many_dates_get_the_months_of_the_calendar(unit):
    moments = pd.date_range("1969-11-30 23:00", periods=3_000, freq="7h")
    dates = moments.to_numpy().astype(f"datetime64[{unit}]")
    expected = 12 * moments.year + moments.month - 1
    np.testing.assert_array_equal(month_of(dates), expected)
    dates[0] = np.datetime64("NaT")
    np.testing.assert_array_equal(month_of(dates)[1:], expected[1:])
