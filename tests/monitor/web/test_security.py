import asyncio
import contextlib
import logging
import ssl
import time

import aiohttp
import pytest
from pydantic import ValidationError
from yarl import URL

from drivers.errors import ConfigError
from monitor.web.credentials import Credentials
from monitor.web.logouts import Logouts
from monitor.web.server import serve
from monitor.web.settings import HttpSettings
from tests.support.certificates import issue_certificates
from tests.support.scripted_view import ScriptedView, session_info
from tests.support.statuses import alarm, status
from tests.support.system import free_port

TOKEN = "a-token-for-the-tests"
PASSWORD = "pässword for tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
LOGIN = {"username": "admin", "password": PASSWORD}
ACKNOWLEDGE = "/api/v1/alarms/p1-asystole/acknowledge"


@pytest.fixture
def view():
    return ScriptedView(status(alarms=(alarm(),)), sessions=[session_info()])


@contextlib.asynccontextmanager
async def client_of(view, jar=None, data_dir=None, **settings):
    jar = aiohttp.CookieJar(unsafe=True) if jar is None else jar
    async with (
        serve(view, HttpSettings(**{"port": 0, **settings}), data_dir) as url,
        aiohttp.ClientSession(url, cookie_jar=jar) as client,
    ):
        yield client, URL(url)


async def code(client, path, method="GET", **options):
    async with client.request(method, path, allow_redirects=False, **options) as response:
        return response.status


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "monitor.example"])
def test_an_address_beyond_loopback_needs_credentials_or_consent(host):
    with pytest.raises(ValidationError, match=r"set http\.password or http\.token"):
        HttpSettings(host=host)
    assert "unencrypted" in HttpSettings(host=host, token=TOKEN).exposure_warning
    assert "anyone" in HttpSettings(host=host, allow_anonymous=True).exposure_warning
    tls = {"cert_file": "cert.pem", "key_file": "key.pem"}
    assert HttpSettings(host=host, password=PASSWORD, tls=tls).exposure_warning is None


def test_loopback_is_the_default_and_needs_nothing():
    assert HttpSettings().url == "http://127.0.0.1:9180/"
    assert HttpSettings(host="::1").url == "http://[::1]:9180/"
    assert HttpSettings(host="localhost").exposure_warning is None


@pytest.mark.parametrize("wrong", [{"token": ""}, {"token": "hunter2"}, {"password": "hunter2"}])
def test_a_weak_secret_is_refused_without_being_shown(wrong):
    with pytest.raises(ValidationError, match="at least") as caught:
        HttpSettings(**wrong)
    assert "hunter2" not in str(caught.value)


async def test_with_credentials_every_route_that_holds_data_asks_for_them(view):
    session = "/api/v1/sessions/p1-session"
    reads = ["/metrics", "/api/v1/devices", "/api/v1/sessions", "/api/v1/alarms", "/dashboard/access"]
    reads += [session + tail for tail in ("", "/samples", "/trend", "/report")]
    requests = [(path, "GET") for path in reads] + [(ACKNOWLEDGE, "POST"), (f"{session}/end", "POST")]
    async with client_of(view, token=TOKEN) as (client, _):
        for path, method in [*requests, (session, "DELETE"), ("/dashboard/feed", "GET")]:
            assert await code(client, path, method) == 401, path
            assert await code(client, path, method, headers={"Authorization": f"Bearer {TOKEN}x"}) == 401
        assert view.history["p1-asystole"].state == "raised"
        for path, method in requests:
            assert await code(client, path, method, headers=BEARER) == 200, path
        assert [await code(client, path) for path in ("/healthz", "/readyz", "/login", "/")] == [
            200,
            200,
            200,
            303,
        ]


async def test_a_login_outlasts_a_restart_but_not_a_new_password_or_a_week(view, monkeypatch):
    jar, port = aiohttp.CookieJar(unsafe=True), free_port()
    async with client_of(view, jar, port=port, password=PASSWORD) as (client, _):
        assert await code(client, "/login", "POST", data={**LOGIN, "username": "other"}) == 403
        assert await code(client, "/api/v1/devices") == 401
        response = await client.post("/login", data=LOGIN, allow_redirects=False)
        assert "HttpOnly" in response.headers["Set-Cookie"]
    async with client_of(view, jar, port=port, password=PASSWORD + "2") as (client, _):
        assert await code(client, "/api/v1/devices") == 401
    cookies = {cookie.key: cookie.value for cookie in jar}
    async with client_of(view, aiohttp.DummyCookieJar(), port=port, password=PASSWORD) as (client, _):
        assert await code(client, "/api/v1/devices", cookies=cookies) == 200
        prolonged = {name: "9" + value for name, value in cookies.items()}
        assert await code(client, "/api/v1/devices", cookies=prolonged) == 401
        later_s = time.time() + 8 * 86_400
        monkeypatch.setattr(time, "time", lambda: later_s)
        assert await code(client, "/api/v1/devices", cookies=cookies) == 401


async def cookie_from(client, method, path, **options):
    async with client.request(method, path, allow_redirects=False, **options) as response:
        return {name: cookie.value for name, cookie in response.cookies.items()}


async def test_a_logout_ends_every_copy_of_its_cookie_for_good_and_no_other_login(
    view, tmp_path, monkeypatch
):
    settings = {
        "jar": aiohttp.DummyCookieJar(),
        "data_dir": tmp_path,
        "port": free_port(),
        "password": PASSWORD,
    }

    async def codes():
        return [await code(client, "/api/v1/devices", cookies=each) for each in (first, renewed, other)]

    async with client_of(view, **settings) as (client, _):
        first, other = [await cookie_from(client, "POST", "/login", data=LOGIN) for _ in range(2)]
        later_s = time.time() + 3600
        monkeypatch.setattr(time, "time", lambda: later_s)
        renewed = await cookie_from(client, "GET", "/dashboard/access", cookies=first)
        assert renewed != first
        assert await codes() == [200, 200, 200]
        assert [await code(client, "/logout", "POST", cookies=renewed) for _ in range(2)] == [303, 303]
        assert await codes() == [401, 401, 200]
    async with client_of(view, **settings) as (client, _):
        assert await codes() == [401, 401, 200]


async def test_a_cookie_without_an_id_from_before_an_upgrade_works_until_it_logs_out(view):
    expires_s = str(int(time.time()) + 60)
    signature = Credentials(HttpSettings(password=PASSWORD), Logouts(None))._sign(expires_s)
    cookies = {"patchwatch_0": f"{expires_s}.{signature}"}
    async with client_of(view, aiohttp.DummyCookieJar(), password=PASSWORD) as (client, _):
        renewed = await cookie_from(client, "GET", "/dashboard/access", cookies=cookies)
        assert await code(client, "/api/v1/devices", cookies=renewed) == 200
        await code(client, "/logout", "POST", cookies=renewed)
        assert await code(client, "/api/v1/devices", cookies=cookies) == 401


async def test_logouts_that_cannot_be_read_or_stored_are_named_and_hold_meanwhile(tmp_path, caplog):
    (tmp_path / "logouts.json").write_text("[")
    assert "a" not in Logouts(tmp_path)
    assert "change the password" in caplog.text
    logouts = Logouts(tmp_path / "absent")
    await logouts.add("a", keep_for_s=60)
    assert "a" in logouts
    assert "only until the next restart" in caplog.text


async def test_a_logout_is_forgotten_once_its_cookies_have_run_out():
    logouts = Logouts(None)
    await logouts.add("a", keep_for_s=-1)
    await logouts.add("b", keep_for_s=60)
    assert ["a" in logouts, "b" in logouts] == [False, True]


async def test_without_a_password_the_token_logs_in_and_an_empty_one_never_does(view):
    async with client_of(view, token=TOKEN) as (client, _):
        assert await code(client, "/login", "POST", data={"username": "admin", "password": ""}) == 403
        assert await code(client, "/login", "POST", data={"password": TOKEN}) == 303
        assert await code(client, "/") == 200
    async with client_of(view, password=PASSWORD) as (client, _):
        assert await code(client, "/metrics", headers={"Authorization": "Bearer "}) == 401


async def test_many_wrong_logins_must_wait(view):
    async with client_of(view, token=TOKEN, password=PASSWORD) as (client, _):
        codes = [await code(client, "/login", "POST", data={**LOGIN, "password": "no"}) for _ in range(11)]
        assert codes == [403] * 10 + [429]
        assert await code(client, "/login", "POST", data=LOGIN) == 429
        metrics = await (await client.get("/metrics", headers=BEARER)).text()
        assert 'refused_total{reason="throttled"} 2.0' in metrics


async def test_only_our_own_host_names_are_answered(view):
    async with client_of(view, allowed_hosts=["Ward.example"]) as (client, _):
        for host in ("localhost:9180", "LOCALHOST.", "[::1]:80", "192.0.2.1:9180", "ward.example:443"):
            assert await code(client, "/api/v1/devices", headers={"Host": host}) == 200, host
        for host in (
            "other.example",
            "127.0.0.1.other.example",
            "localhost@other.example",
            "ward.example.org",
        ):
            assert await code(client, "/api/v1/devices", headers={"Host": host}) == 403, host
    async with client_of(view, token=TOKEN) as (client, _):
        assert await code(client, "/metrics", headers={"Host": "other.example", **BEARER}) == 200


async def test_another_origin_can_neither_read_nor_acknowledge(view):
    async with client_of(view) as (client, url):
        for origin in ("http://other.example", "null", str(url.with_port(1).origin())):
            assert await code(client, "/api/v1/devices", headers={"Origin": origin}) == 403
            assert await code(client, ACKNOWLEDGE, "POST", headers={"Origin": origin}) == 403
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await client.ws_connect("/dashboard/feed", origin=origin)
        foreign = {"Sec-Fetch-Site": "cross-site"}
        assert await code(client, "/api/v1/devices", headers={**foreign, "Sec-Fetch-Dest": "script"}) == 403
        assert (
            await code(client, ACKNOWLEDGE, "POST", headers={**foreign, "Sec-Fetch-Dest": "document"}) == 403
        )
        assert await code(client, "/", headers={**foreign, "Sec-Fetch-Dest": "document"}) == 200
        assert view.history["p1-asystole"].state == "raised"
        assert await code(client, ACKNOWLEDGE, "POST", headers={"Origin": str(url.origin())}) == 200


async def test_every_answer_carries_the_strict_policy(view):
    async with client_of(view) as (client, _):
        for path in ("/", "/static/main.js", "/api/v1/sessions/p1-session", "/nowhere"):
            async with client.get(path) as response:
                headers = response.headers
            policy = headers["Content-Security-Policy"]
            assert "default-src 'none'" in policy
            assert "frame-ancestors 'none'" in policy
            assert "unsafe" not in policy
            assert headers["X-Content-Type-Options"] == "nosniff"


async def test_no_secret_reaches_the_log(view, caplog):
    caplog.set_level(logging.DEBUG)
    async with client_of(view, token=TOKEN, password=PASSWORD) as (client, url):
        await code(client, f"/metrics?token={TOKEN}")
        await code(client, "/login", "POST", data={"username": PASSWORD, "password": PASSWORD})
        reader, writer = await asyncio.open_connection(url.host, url.port)
        writer.write(f"GET /metrics HTTP/1.1\r\nAuthorization Bearer {TOKEN}\r\n\r\n".encode())
        assert b" 400 " in await reader.readline()
        writer.close()
    assert "dashboard at" in caplog.text
    assert TOKEN not in caplog.text
    assert PASSWORD not in caplog.text


async def test_a_busy_port_is_one_clear_line(view):
    async with client_of(view) as (_, url):
        with pytest.raises(ConfigError, match=r"in use.*another http\.port"):
            async with client_of(view, port=url.port):
                pass


async def test_tls_with_and_without_a_client_certificate(view, tmp_path):
    tls = issue_certificates(tmp_path)
    authority = tls.pop("ca_file")
    context = ssl.create_default_context(cafile=authority)
    async with client_of(view, tls=tls, password=PASSWORD) as (client, url):
        response = await client.post("/login", data=LOGIN, allow_redirects=False, ssl=context)
        assert url.scheme == "https"
        assert "Secure" in response.headers["Set-Cookie"]
    async with client_of(view, tls={**tls, "client_ca_file": authority}) as (client, _):
        with pytest.raises(aiohttp.ClientError):
            await code(client, "/healthz", ssl=context)
        context.load_cert_chain(tls["cert_file"], tls["key_file"])
        assert await code(client, "/healthz", ssl=context) == 200


async def test_wrong_tls_files_are_named(view, tmp_path):
    tls = issue_certificates(tmp_path)
    authority = tls.pop("ca_file")
    for change, words in (
        ({"key_file": tmp_path / "absent.key"}, r"http\.tls\.key_file: cannot read"),
        ({"cert_file": authority}, "its own key"),
        ({"client_ca_file": tls["key_file"]}, "holds no PEM certificate"),
    ):
        with pytest.raises(ConfigError, match=words):
            async with client_of(view, tls={**tls, **change}):
                pass
