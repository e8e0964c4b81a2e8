"""Agreement with rkriging 1.0.2, the R package of the paper's authors."""

import json

import numpy as np

from rkcal import LimitKriging, OrdinaryKriging, RationalKriging

METHODS = {
    "rational": RationalKriging,
    "ordinary": OrdinaryKriging,
    "limit": LimitKriging,
    "universal": lambda **options: OrdinaryKriging(trend="linear", **options),
    "generalized": lambda **options: RationalKriging(c="generalized", **options),
}


def test_all_cases_of_the_authors_package(shared):
    reference = json.loads((shared / "expected" / "kriging.json").read_text())
    assert len(reference["cases"]) == 125
    for case in reference["cases"]:
        data = reference["sets"][case["set"]]
        model = METHODS[case["method"]](kernel=case["kernel"], theta=case["theta"]).fit(data["X"], data["y"])
        mean, sd = model.predict(data["X_new"], return_std=True)
        tolerance = 1e-4 if case["method"] == "rational" else 1e-5
        absolute = {"rtol": 0, "atol": tolerance * np.std(data["y"]), "err_msg": str(case)}
        np.testing.assert_allclose(mean, case["mean"], **absolute)
        np.testing.assert_allclose(sd, case["sd"], rtol=tolerance, err_msg=str(case))
        if case["method"] != "limit":
            np.testing.assert_allclose(model.beta_, case["beta"], **absolute)
