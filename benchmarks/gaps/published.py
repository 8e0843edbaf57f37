"""Published results on the same tables and masks."""

from __future__ import annotations

from typing import NamedTuple


class Figure(NamedTuple):
    measure: str
    value: float
    method: str


# The figures to meet. Those of aqi36 are second-hand, and CSDI's is out of sample. The others are
# the best for their mask in the stored output of xinychen/transdim and of jhonygiraldo/GraphTRSS,
# whose figures are means over 100 masks drawn like this one.
PUBLISHED = {
    ("aqi36", "test"): [Figure("MAE", 9.51, "CSDI")],
    ("hangzhou", "rm30"): [Figure("MAPE", 18.63, "LRTC-TNN"), Figure("RMSE", 24.95, "LRTC-TNN")],
    ("hangzhou", "nm30"): [Figure("MAPE", 19.39, "LRTC-TNN"), Figure("RMSE", 47.38, "LATC")],
    ("hangzhou", "bm30"): [Figure("MAPE", 21.37, "LRTC-TNN"), Figure("RMSE", 28.64, "LATC")],
    ("birmingham", "rm40"): [Figure("MAPE", 3.44, "BTMF"), Figure("RMSE", 18.19, "BTMF")],
    ("birmingham", "nm40"): [Figure("MAPE", 12.16, "BGCP"), Figure("RMSE", 69.53, "BTMF")],
    ("pm25_california", "paper30"): [
        Figure("MAE", 2.089, "GraphTRSS"),
        Figure("RMSE", 3.655, "GraphTRSS"),
    ],
}

# Shown beside ours, but not counted.
FOR_COMPARISON = {
    ("aqi36", "test"): [Figure("MAE", 10.51, "GRIN, in sample")],
    ("aqi36", "out_of_sample"): [
        Figure("MAE", 12.08, "GRIN"),
        Figure("MAE", 10.89, "SPIN-H"),
        Figure("MAE", 9.51, "CSDI"),
        Figure("MAE", 9.03, "PriSTI"),
    ],
}
