"""Bad arguments exit 2 with one plain message, and before the work starts."""

from pathlib import Path

import pytest

from tests.cli.running import DISCOVER, DISCOVER_MATCH, MATCH, PAIRS, ROLES, SUBMAX, refusal, save

TO_MATCH = f"{MATCH} --output out.csv"


# There is no study.csv here, so each is refused before the file is read.
@pytest.mark.parametrize(
    ("line", "message"),
    [
        *((f"{DISCOVER} --gamma {v}", "--gamma") for v in ("0.9", "nan", "inf", "1;2", ",", "''")),
        *((f"{DISCOVER} --alpha {v}", "--alpha") for v in ("nan", "0", "5", "5%", "0,05")),
        *((f"{DISCOVER} --discovery-size {v}", "--discovery-size") for v in ("0", "1", "2.5")),
        *((f"{TO_MATCH} --caliper {v}", "--caliper") for v in ("0.2", "age=0", "age=nan", "age=")),
        (f"{DISCOVER} --gamma 1,1e9", "1,000,000"),
        (f"{DISCOVER} --ci-alpha 0.05", "--ci-alpha is a part of --alpha"),
        (f"{DISCOVER} --seed -1", "--seed"),
        (f"{DISCOVER} --seed 1.5", "--seed"),
        (f"{DISCOVER} --max-leaves 1", "--max-leaves"),
        (f"{DISCOVER} --max-leaves 999", "--max-leaves"),
        (f"{DISCOVER} --min-sets-leaf 0", "--min-sets-leaf"),
        (f"{DISCOVER} --cross-fit --repeats 0", "--repeats"),
        (f"{DISCOVER} --scores best", "--scores"),
        (f"{DISCOVER} --covariates ''", "empty"),
        (f"{DISCOVER} --covariates '\"age'", "not a list"),
        (f"{DISCOVER} --covariate age", "--covariates"),
        ("discover study.csv --treatment z", "--outcome"),
        ("demo nhanes", "medicare"),
        ("discovr", "discovr"),
        # Options that would be ignored.
        (f"{DISCOVER} --match", "--matched-set and --match"),
        (f"{DISCOVER} --exact age", "--exact needs --match"),
        (f"{DISCOVER} --caliper age=1", "--caliper needs --match"),
        (f"{DISCOVER} --controls 1", "--controls needs --match"),
        (f"{DISCOVER} --distance mahalanobis", "--distance needs --match"),
        (f"{DISCOVER} --repeats 1", "--repeats needs --cross-fit"),
        (f"{DISCOVER} --cross-fit --discovery-size 0.5", "--discovery-size does not apply"),
        (f"{DISCOVER} --cross-fit --max-leaves 4", "--max-leaves does not apply"),
        (f"{DISCOVER_MATCH} --drop-incomplete", "--drop-incomplete does not apply"),
        (f"{SUBMAX} --ci-alpha 0", "--ci-alpha needs --null constant_effect"),
        (f"{SUBMAX} --calibration bound", "--calibration needs --null constant_effect"),
        (f"{DISCOVER} --strata region", "--matched-set or --strata, not both"),
        (f"{DISCOVER} --control 0", "--control needs --treated"),
        (f"{DISCOVER_MATCH} --merge-reused", "--merge-reused and --match"),
        (f"{TO_MATCH} --max-set-size 4", "--max-set-size needs --controls full"),
        (f"{TO_MATCH} --controls full --max-set-size 1", "--max-set-size must be"),
        (f"{TO_MATCH} --controls all", "neither a whole number nor 'full'"),
        (f"{TO_MATCH} --jobs 0", "--jobs must be"),
        (f"{SUBMAX} --covariates age --no-adjust", "--covariates would not be used"),
        (f"submax study.csv {ROLES} --null constant_effect", "needs --subgroups"),
        ("submax study.csv --outcome y", "Name the treatment with --treatment"),
        ("submax study.csv --differences d --match", "--match needs --treatment"),
        # Files.
        (DISCOVER, "study.csv: No such file"),
        (f"submax . {ROLES} --subgroups a", "folder"),
        (f"{DISCOVER} --report no/out.html", "folder does not exist"),
        (f"{SUBMAX} --report .", "folder"),
        (f"{SUBMAX} --report other.csv", "end its name in .html"),
        ("demo --report no/out.html", "folder does not exist"),
        (f"{MATCH} --output no/out.csv", "folder does not exist"),
        (f"{MATCH} --output out.dta", ".parquet"),
    ],
)
def test_bad_arguments(line, message):
    assert message in refusal(line)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{DISCOVER} --report ./study.csv", "is the input file"),
        (f"{MATCH} --output ./study.csv", "is the input file"),
        (f"{DISCOVER} --covariates agee", "Did you mean 'age'?"),
        (f"{DISCOVER} --covariates age,y", "'y' is the outcome"),
        (f"{DISCOVER} --scores binary", "--scores binary needs"),
        (f"{DISCOVER} --sheet 1", "Leave out --sheet."),
        (f"{DISCOVER} --encoding klingon", "not an encoding"),
        (f"{DISCOVER} --discovery-size 240", "Too few sets"),
        ("discover study.csv --outcome y --treatment z", "--matched-set, perhaps 'subclass'"),
        ("discover study.csv --outcome z --treatment z --match", "cannot be both"),
        (DISCOVER.replace("--outcome y", "--outcome region"), "row 2 of the file"),
    ],
)
def test_arguments_that_do_not_suit_the_file(line, message):
    before = save(PAIRS).read_bytes()
    assert message in refusal(line)
    assert Path("study.csv").read_bytes() == before


def test_a_failed_run_leaves_the_old_report_whole():
    save(PAIRS[:10])
    Path("out.html").write_text("old")
    refusal(f"{DISCOVER} --report out.html")
    assert Path("out.html").read_text() == "old"
