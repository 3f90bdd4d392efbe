"""Runs a small-area peer in its own environment: small_area_peer.py NAME FOLDER.

It reads the CSV files in FOLDER, writes result.csv, and prints its seconds and peak memory.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measure import peak_gb, seconds

LEVELS = {"size": "TAZ", "age": "TAZ", "income": "TAZ", "workers": "TRACT", "building": "TRACT"}
IMPORTANCE = {"size": 5000, "age": 500, "income": 500, "workers": 1000, "building": 1000}


def populationsim(folder):
    """With the options and importances of its own CALM example, less tracing and summaries."""
    import populationsim

    rows = [("count", "TAZ", 10**9, "households.WGTP > 0")]
    rows += [
        (f"{name}{k}", level, IMPORTANCE[name], f"households['{name}'] == {k}")
        for name, level in LEVELS.items()
        for k in range(1, 5)
    ]
    controls = pd.DataFrame(rows, columns=["target", "geography", "importance", "expression"])
    controls = controls.assign(seed_table="households", control_field=controls.target)
    controls.to_csv(folder / "controls.csv", index=False)
    tables = ["persons", "geo_cross_walk", "TAZ_control_data", "TRACT_control_data"]
    settings = {
        "INTEGERIZE_WITH_BACKSTOPPED_CONTROLS": True,
        "SUB_BALANCE_WITH_FLOAT_SEED_WEIGHTS": False,
        "GROUP_BY_INCIDENCE_SIGNATURE": True,
        "USE_SIMUL_INTEGERIZER": True,
        "USE_CVXPY": False,
        "USE_NUMBA": True,
        "max_expansion_factor": 30,
        "geographies": ["REGION", "PUMA", "TRACT", "TAZ"],
        "seed_geography": "PUMA",
        "input_table_list": [
            {"tablename": "households", "filename": "households.csv", "index_col": "hh"},
            *({"tablename": name, "filename": f"{name}.csv"} for name in tables),
        ],
        "household_weight_col": "WGTP",
        "household_id_col": "hh",
        "total_hh_control": "count",
        "control_file_name": "controls.csv",
        "output_tables": {"action": "include", "tables": ["expanded_household_ids"]},
        "models": [
            "input_pre_processor",
            "setup_data_structures",
            "initial_seed_balancing",
            "meta_control_factoring",
            "final_seed_balancing",
            "integerize_final_seed_weights",
            "sub_balancing.geography=TRACT",
            "sub_balancing.geography=TAZ",
            "expand_households",
            "write_tables",
        ],
    }
    (folder / "settings.yaml").write_text(json.dumps(settings))
    (folder / "out").mkdir(exist_ok=True)
    parser = argparse.ArgumentParser()
    populationsim.add_run_args(parser)
    paths = ["-c", folder, "-d", folder, "-o", folder / "out"]
    took = seconds(lambda: populationsim.run(parser.parse_args(list(map(str, paths)))), 1)
    return took, pd.read_csv(folder / "out/final_expanded_household_ids.csv")


def pymedm(folder):
    from pymedm import PMEDM

    names = ["households", "tracts", "block_groups", "tracts_se", "block_groups_se"]
    seed, *tables = (pd.read_csv(folder / f"{name}.csv", index_col=0) for name in names)
    solved = []

    def solve():
        amounts = seed[list(tables[0])]
        solved.append(PMEDM(2019, seed.index.to_numpy(), seed.WGTP.to_numpy(), amounts, *tables))
        solved[0].solve()

    took = seconds(solve, 1)
    return took, pd.DataFrame(np.asarray(solved[0].almat), columns=tables[1].index)


if __name__ == "__main__":
    folder = Path(sys.argv[2])
    took, result = {"populationsim": populationsim, "pymedm": pymedm}[sys.argv[1]](folder)
    result.to_csv(folder / "result.csv", index=False)
    print(took, peak_gb())
