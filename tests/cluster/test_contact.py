import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from mpp_dist.cluster.dask_backend.contact import contact, default_file, ensure_credentials
from mpp_dist.errors import StudyError


@pytest.fixture(autouse=True)
def empty_home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.delenv("MPP_CREDENTIALS", raising=False)


def test_racing_schedulers_get_one_private_file():
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(ensure_credentials, [default_file()] * 8))) == 1
    (file,) = default_file().parent.iterdir()
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


def test_a_damaged_file_is_refused_and_kept(tmp_path):
    (file := tmp_path / "key.pem").write_text("something else")
    with pytest.raises(StudyError, match="holds no credentials"):
        ensure_credentials(file)
    assert file.read_text() == "something else"


def test_a_flag_goes_before_the_environment_and_that_before_the_default(tmp_path, monkeypatch):
    def key(given=None):
        return contact("tls://hub:1", given).security.tls_client_key

    with pytest.raises(StudyError, match="Copy the file"):
        key()
    texts = [ensure_credentials(file) for file in (default_file(), tmp_path / "named", tmp_path / "given")]
    assert key() == texts[0]
    monkeypatch.setenv("MPP_CREDENTIALS", str(tmp_path / "named"))
    assert [key(), key(tmp_path / "given")] == texts[1:]


def test_an_address_without_a_scheme_has_tls_if_there_are_credentials():
    assert contact("hub", None).address == "tcp://hub:8786"
    ensure_credentials(default_file())
    assert contact("hub", None).address == "tls://hub:8786"
    assert contact("[::1]:9", None).address == "tls://[::1]:9"
    assert not contact("tcp://hub:9", None).security.require_encryption
    with pytest.raises(StudyError, match="credentials are for tls://"):
        contact("tcp://hub:9", default_file())


@pytest.mark.parametrize("address", ["", "hub:port", "tls://", "hub:70000", "a b", "http://hub:8750"])
def test_a_wrong_address_is_refused(address):
    with pytest.raises(StudyError, match="tls://HOST:PORT"):
        contact(address, None)
