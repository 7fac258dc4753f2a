"""Which three-digit ZIP prefixes the Postal Service gives to each state and territory."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import BoolArray

_RANGES = """
    AK 995-999  AL 350-369  AR 716-729  AS 967-967  AZ 850-865  CA 900-961  CO 800-816
    CT 060-069  DC 200-200  DC 202-205  DE 197-199  FL 320-349  GA 300-319  GA 398-399
    GU 969-969  HI 967-968  IA 500-528  ID 832-838  IL 600-629  IN 460-479  KS 660-679
    KY 400-427  LA 700-714  MA 010-027  MA 055-055  MD 206-219  ME 039-049  MI 480-499
    MN 550-567  MO 630-658  MP 969-969  MS 386-397  MT 590-599  NC 270-289  ND 580-588
    NE 680-693  NH 030-038  NJ 070-089  NM 870-884  NV 889-898  NY 005-005  NY 063-063
    NY 100-149  OH 430-459  OK 730-749  OR 970-979  PA 150-196  PR 006-007  PR 009-009
    RI 028-029  SC 290-299  SD 570-577  TN 370-385  TX 733-733  TX 750-799  TX 885-885
    UT 840-847  VA 201-201  VA 220-246  VI 008-008  VT 050-054  VT 056-059  WA 980-994
    WI 530-549  WV 247-268  WY 820-831
"""
_PAIRS = [
    f"{state} {prefix:03d}"
    for state, low, high in re.findall(r"(\w\w) (\d+)-(\d+)", _RANGES)
    for prefix in range(int(low), int(high) + 1)
]


def lies_in_state(zip3: pa.Array, state: pa.Array) -> BoolArray:
    """False where either is missing.

    >>> lies_in_state(pa.array(["436", "004"]), pa.array(["OH", "OH"])).tolist()
    [True, False]
    """
    pairs = pc.binary_join_element_wise(state, zip3, " ")
    found: BoolArray = pc.is_in(pairs, pa.array(_PAIRS)).to_numpy(zero_copy_only=False)
    return found
