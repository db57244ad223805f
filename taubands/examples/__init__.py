"""The built-in data sets. README.md in this folder credits their sources."""

from pathlib import Path

CPS_1988 = Path(__file__).with_name("cps1988.csv.gz")
CPS_FORMULA = "log(wage) ~ education + experience + I(experience^2) + ethnicity + smsa + region + parttime"
ENGEL = Path(__file__).with_name("engel.csv")
NSW = Path(__file__).with_name("nsw.csv")
