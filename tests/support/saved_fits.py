"""The fits that tests save, and all that must be the same once they are loaded.

Run as a script, it loads each file that is named and prints that as JSON.
"""

import json
import sys
import warnings

import coverage_cases
import coverage_chains
import numpy as np

import pdcalib

CASES = [
    (study, number)
    for study in (coverage_cases, coverage_chains)
    for number in range(len(study.cases()))
]


def fits_of(study, number):
    """A sample of this case of the coverage study, fitted with its design and with replicates."""
    case = study.cases()[number]
    for seed in range(20):
        rng = np.random.default_rng([number, seed])
        df, design, given = study.job(case, rng)
        try:
            with warnings.catch_warnings(action="ignore"):
                made = [coverage_cases.replicates(df, case, rng)] if case["replicates"] else []
                fits = [df.calib.fit(**given, design=design, replicates=r) for r in [None, *made]]
                for fit in fits:
                    df.calib.estimate(weight=fit)
                return fits
        except pdcalib.CalibError:
            continue
    raise AssertionError("No sample of this case can be fitted.")


def results(fit):
    df = fit.frame
    with warnings.catch_warnings(record=True, action="always") as told:
        estimates = [
            df.calib.estimate(**f, weight=fit, details=True)
            for f in coverage_cases.FIGURES.values()
        ]
        page = pdcalib.Book([df.calib.tabulate("car", "region", weight=fit)]).to_html()
    return {
        "weights": fit.weights.tolist(),
        "estimates": [repr(estimate.to_numpy().tolist()) for estimate in estimates],
        "page": page,
        "summary": repr(fit.summary()),
        "warnings": [str(warning.message) for warning in told],
    }


if __name__ == "__main__":
    print(json.dumps([results(pdcalib.load(path)) for path in sys.argv[1:]]))
