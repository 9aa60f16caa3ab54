"""Who is who, and whose hypnogram is whose."""

import json

import pytest

import study
from study import prepare, sweep
from study.common.errors import StudyError
from study.ingest.cohorts.pairing import pair_hypnograms
from tests.support.files import WORDS, prepared, staged, write_edf
from tests.support.studies import run_study

NAMES = ("anna", "ben", "chen", "dara")


def cohort(folder, names, **options):
    for name in names:
        write_edf(folder / f"{name}.edf", annotations=staged(), **options)
    return folder


def groups(manifest):
    people = {entry.subject for entry in manifest.recordings}
    return sorted(sorted(e.source[:-4] for e in manifest.recordings if e.subject == person) for person in people)


def each(*patterns):
    return sorted(sorted(p.format(n=n, name=name, k=7 * n) for p in patterns) for n, name in enumerate(NAMES, 1))


@pytest.mark.parametrize(
    "people",
    [
        each("S{n}-Nacht1", "S{n}-Nacht2"),
        each("{name}_visit-01", "{name}_visit-02"),
        each("session1_P{n}", "session2_P{n}"),
        each("P0{n}_04Mar2023", "p{n}_11Mar2023"),
        each("ID{n}N1", "ID{n}N2"),
        each("vp{n} first night", "vp{n} second night"),
        each("k{n}_2021-03-0{n}", "k{n}_2022-01-1{n}"),
        each("{name}_adaptation", "{name}_followup"),
        each("{name}/night1/psg", "{name}/night2/psg"),
        each("{name}/2021-03-0{n}", "{name}/2021-04-0{n}"),
        each("Patient {n}/A{k}", "Patient {n}/B{k}"),
        each("{name}/{name}_left", "{name}/{name}_right"),
        each("{name}/caffeine", "{name}/decaf"),
        each("night1/p{n}", "night2/p{n}"),
        each("{name}/psg"),
        each("controls/c{n}") + each("patients/p{n}"),
        each("n{n}"),
        [[f"sleeper-{n}"] for n in range(1, 13)],
        [[f"site2_{n:02}"] for n in range(1, 13)],
    ],
    ids=lambda people: people[0][0],
)
def test_people_are_grouped_without_a_flag(tmp_path, people):
    manifest, _ = prepared(cohort(tmp_path / "raw", [name for person in people for name in person]))
    assert groups(manifest) == sorted(people)
    assert manifest.warnings == []


@pytest.mark.parametrize(
    "people",
    [
        each("K{n}a", "K{n}b"),
        each("pat{n}", "pat{n} (2)"),
        each("{name}-1", "{name}-2"),
        each("{name}/x{k}", "{name}/y{k}z"),
    ],
    ids=lambda people: people[0][1],
)
def test_people_who_may_be_the_same_are_warned_of(tmp_path, people):
    manifest, _ = prepared(cohort(tmp_path / "raw", [name for person in people for name in person]))
    assert "--subject-pattern" in " ".join(manifest.warnings)


def test_participants_say_who_is_who(tmp_path):
    raw = cohort(tmp_path / "raw", [f"sub-{n}/eeg/sub-{n}_task-sleep_eeg" for n in range(1, 6)])
    rows = [
        "sub-1\t31\tfemale\t8\t1",
        "sub-2\t44\tM\t9\t1",
        "sub-3\t32\tF\t8\t2",
        "sub-4\tn/a\tn/a\tn/a\t2",
        "sub-5\t20\tm\tn/a\t2",
    ]
    (raw / "participants.tsv").write_text("\n".join(["participant_id\tage\tsex\tPerson ID\tsite_id", *rows]))
    manifest, _ = prepared(raw)
    assert [(entry.subject[4:], entry.age, entry.sex) for entry in manifest.recordings] == [
        ("1", 31, "F"),
        ("2", 44, "M"),
        ("1", 32, "F"),
        ("4", None, None),
        ("5", 20, "M"),
    ]
    assert (manifest.warnings, manifest.unused_files) == ([], [])


def test_a_shared_patient_field_is_warned_of_everywhere_and_copied_nowhere(tmp_path, capsys):
    raw, out = cohort(tmp_path / "raw", ["a4", "b7", "c1"], patient="X M X Anonymous"), tmp_path / "out"
    cohort(raw, ["d2", "e9"], patient="X F 17-OCT-1961 Okonkwo_Ada")
    assert prepare.main([str(raw), "--out", str(out)]) == 0
    assert sweep.main(["psd", "--plan", "grid", "--data", str(out), "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("the same patient: d2 and e9. If they are") == 2
    study.build_report(run_study(tmp_path / "study", str(out), "psd", plan="grid", seeds=1).root)
    assert "the same patient: d2 and e9" in (tmp_path / "study/report.html").read_text()
    stored = b"".join(file.read_bytes() for file in out.rglob("*") if file.is_file()) + printed.encode()
    assert not any(secret in stored.lower() for secret in (b"okonkwo", b"oct-1961"))


@pytest.mark.parametrize(
    ("recordings", "hypnogram", "owner"),
    [
        ("p1 p10", "p1_scorer2.txt", "p1"),
        ("subject1 subject10", "Hypnogram_AASM_subject1.txt", "subject1"),
        ("a/x b/y", "b/Analysis/Schlafprofil.txt", "b/y"),
        ("edf/p1/psg edf/p2/psg", "scoring/p2/psg.txt", "edf/p2/psg"),
        ("night2/p1", "p1_night2_stages.txt", "night2/p1"),
        ("p1", "p1_visit3.txt", None),
        ("p1", "p1_recovery_hyp.txt", None),
        ("p1", "p1_2.txt", None),
        ("p1", "p1_T2_hypnogram.txt", None),
        ("controls/01 patients/02", "patients/01.txt", None),
        ("p1", "p1b.txt", None),
        ("ann", "annika.txt", None),
        ("night1/p1", "night2/p1.txt", None),
        ("anna/psg", "ben/psg.txt", None),
        ("a/x a/y", "a/Sleep profile.txt", None),
        ("p1", "p2_hypnogram.txt", None),
    ],
)
def test_a_hypnogram_goes_to_its_own_night_or_to_none(tmp_path, recordings, hypnogram, owner):
    found, _ = pair_hypnograms(
        tmp_path, [tmp_path / f"{name}.edf" for name in recordings.split()], [tmp_path / hypnogram]
    )
    assert [path for path, own in found.items() if own] == [tmp_path / f"{owner}.edf"] * bool(owner)


def test_two_hypnograms_that_disagree_are_refused_and_one_of_another_date_is_not_used(tmp_path):
    write_edf(tmp_path / "raw/p1.edf")
    (tmp_path / "raw/p1_20200314.txt").write_text("\n".join(WORDS[::-1]))
    manifest, epochs = prepared(tmp_path / "raw")
    assert set(epochs.stage) == {-1}
    assert "named for 2020-03-14" in manifest.recordings[0].notes[0]
    (tmp_path / "raw/p1_20200314.txt").rename(tmp_path / "raw/p1_AB.txt")
    (tmp_path / "raw/p1_CD.txt").write_text("\n".join(WORDS))
    with pytest.raises(StudyError, match=r"p1_AB\.txt and p1_CD\.txt agree on only"):
        prepared(tmp_path / "raw")


def test_files_that_were_not_used_are_named(tmp_path, capsys):
    cohort(tmp_path / "raw", ["p1"])
    (tmp_path / "raw/p1.edx").write_text(json.dumps(WORDS))
    assert prepared(tmp_path / "raw")[0].unused_files == ["p1.edx"]
    assert "not used: p1.edx" in capsys.readouterr().out
