"""Calibrate Clausius–Clapeyron against the vapour pressure of mercury: `make demo`.

The model holds the enthalpy of vaporisation H constant, which is wrong: it falls from about 61 to 59 kJ/mol
over this range. Mercury boils at 629.9 K. Data: Weast, CRC Handbook of Chemistry and Physics, 1973.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import rkcal

GAS_CONSTANT = 8.314462618e-3  # kJ/(mol K)
MMHG = "0.0002 0.0012 0.006 0.03 0.09 0.27 0.75 1.85 4.2 8.8 17.3 32.1 57 96 157 247 376 558 806"

temperature = pd.Series(np.arange(0, 361, 20) + 273.15, name="temperature (K)")
log_pressure = pd.Series(np.log(np.array(MMHG.split(), dtype=float)), name="ln(pressure / mmHg)")


def clausius_clapeyron(T: np.ndarray, H: float, T_b: float) -> np.ndarray:
    return np.log(760) - H / GAS_CONSTANT * (1 / T - 1 / T_b)


model = rkcal.Calibration(
    clausius_clapeyron, temperature, log_pressure, eta={"H": (40, 80), "T_b": (600, 660)}
)
print(model, end="\n\n")

results = {
    "RK-KOH": model.sample(random_seed=1),
    "KOH": model.replace(discrepancy="stationary").sample(random_seed=1),
}
for result in results.values():
    print(f"\n{result}\n\n{result.summary().round(3)}")

print(
    "\nThe warning about row 3 is right. Its pressure, 0.03 mmHg, is tabulated to one digit, so rounding alone"
    "\ncan put it 17% out. A sigma for each row would allow for that."
)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
rkcal.plot.prediction(results["RK-KOH"], ax=left)
rkcal.plot.discrepancy(results, ax=right)
figure.savefig("mercury.png", dpi=120)
print("\nSaved mercury.png")
