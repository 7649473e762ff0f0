"""Writes cases.csv: eight weeks of simulated reports, drawn around the model at its own values."""

from pathlib import Path

import numpy as np

import sweep

REPORTED, SIZE, SEED = 0.3, 30, 0

if __name__ == "__main__":
    folder = Path(__file__).parent
    study = sweep.Study(
        folder / "cholera.toml",
        observe={"weekly[a]": "incidence(onsets[a])"},
        solver={"t_end": 56, "times": range(7, 57, 7)},
        record=["trajectory"],
    )
    means = REPORTED * sweep.strata(study.run()["trajectory"], "weekly").to_pandas().rename(
        index=int
    ).rename_axis("day")
    cases = means.astype(int)
    cases[:] = np.random.default_rng(SEED).negative_binomial(SIZE, SIZE / (SIZE + means.to_numpy()))
    (folder / "cases.csv").write_text(
        "# Simulated by simulate.py. No such outbreak took place.\n" + cases.to_csv()
    )
