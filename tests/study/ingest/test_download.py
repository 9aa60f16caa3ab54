import hashlib
import shutil
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import study
from study.ingest.cohorts.card import load_card
from study.ingest.cohorts.download import download_cohort
from tests.study.ingest.test_cards import sleep_edf_night


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A server that breaks off the first answer for each recording half-way."""
    root, asked = tmp_path / "site", []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            file, start = root / self.path[1:], int(self.headers.get("Range", "bytes=0-")[6:-1])
            if not file.exists():
                return self.send_error(404)
            data, first = file.read_bytes()[start:], self.path not in dict(asked)
            asked.append((self.path, start))
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            return self.wfile.write(data[: len(data) // 2] if first and "PSG" in self.path else data)

        def log_message(self, *args):
            pass

    for name in ("SC4001E", "SC4002E", "SC4011E", "SC4021E"):
        sleep_edf_night(root / "sleep-cassette", name)
    sums = [f"{hashlib.sha256(f.read_bytes()).hexdigest()} {f.relative_to(root)}\n" for f in root.rglob("*.edf")]
    (root / "SHA256SUMS.txt").write_text("".join(sums))
    monkeypatch.setenv("STUDY_CACHE", str(tmp_path / "cache"))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        (tmp_path / "card.yaml").write_text(
            f"extends: sleep-edf\ndownload: {{url: '{url}', checksums: SHA256SUMS.txt}}"
        )
        yield root, asked, url
        server.shutdown()


def test_the_first_people_are_fetched_resumed_and_not_fetched_twice(site, tmp_path):
    _, asked, _ = site
    manifest = study.prepare_cohort(tmp_path / "card.yaml", tmp_path / "out", subjects=2)
    assert [entry.name for entry in manifest.recordings] == ["SC4001", "SC4002", "SC4011"]
    assert [start > 0 for path, start in asked if "SC4001E0" in path] == [False, True]
    assert not any("SC402" in path for path, _ in asked)
    asked.clear()
    study.prepare_cohort(tmp_path / "card.yaml", tmp_path / "out", subjects=2)
    assert asked == []


def test_a_file_that_fails_its_checksum_is_not_kept(site, tmp_path):
    (site[0] / "sleep-cassette" / "SC4001E0-PSG.edf").write_bytes(b"a login page")
    with pytest.raises(study.StudyError, match="checksum"):
        study.prepare_cohort(tmp_path / "card.yaml", tmp_path / "out")
    assert not list((tmp_path / "cache").rglob("*SC4001E0*"))


@pytest.mark.skipif(not shutil.which("bsdtar"), reason="bsdtar is not installed")
def test_archives_are_unpacked(site, tmp_path):
    root, _, url = site
    (root / "subgroupIII").mkdir()
    with tarfile.open(root / "subgroupIII" / "1.rar", "w") as archive:
        archive.add(root / "SHA256SUMS.txt", "1/1_1.txt")
    card = load_card("isruc-3")
    card.download.url = url
    download_cohort(card, tmp_path / "got", subjects=1)
    assert (tmp_path / "got/subgroupIII/1/1_1.txt").exists()


def test_the_cards_fit_sleep_edfs_real_list_of_files(real):
    paths = [line.split()[1] for line in (real / "sleep-edf" / "SHA256SUMS.txt").read_text().splitlines()]
    for name, nights, people in (("sleep-edf", 153, 78), ("sleep-edf-telemetry", 44, 22)):
        card = load_card(name)
        signals, scores = (
            [g for path in paths if (g := card.match(p, path))] for p in (card.recordings, card.hypnograms)
        )
        assert sorted(map(str, signals)) == sorted(map(str, scores))
        assert (len(signals), len({groups["person"] for groups in signals})) == (nights, people)


def test_a_closed_cohort_says_how_to_get_it(tmp_path):
    with pytest.raises(study.StudyError, match=r"Apply at .* Put the files in"):
        study.prepare_cohort("shhs", tmp_path)
