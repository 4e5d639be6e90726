"""Outside controllers on hardware: leases after a broken link, and withdrawn access."""

import asyncio
from contextlib import AsyncExitStack, closing, suppress
from types import SimpleNamespace

import pytest
from asyncua import Client, ua

from plantloop.protocol import limits
from plantloop.protocol.security.client import secure
from plantloop.protocol.security.credentials import Credentials
from plantloop.protocol.security.folder import SecurityFolder
from plantloop.protocol.security.passwords import hash_password
from plantloop.protocol.security.users import User, UserRole, write_users

from support.clients import StandardClient
from support.commands import TIMEOUT, count_events
from support.plc import FakePlc
from support.relay import relay_to
from support.servers import served, wait_for_message

PASSWORD = "correct horse battery"
DUTY = "Actuators.reboiler_duty"
errors = ua.uaerrors


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("reconnection")
    folders = {name: SecurityFolder(root / name) for name in ("plant", "laptop", "office")}
    for folder in folders.values():
        folder.create()
        folder.trust(folders["plant"].require())
    users = dict.fromkeys(("shift", "guest"), User(UserRole.OPERATOR, hash_password(PASSWORD)))
    with closing(FakePlc()) as plc:
        plc.load()
        nodes = {"reboiler_temperature": plc.id("TT1"), "reboiler_duty": plc.id("Heater")}
        scenario = {
            "plant": {"model": "rd_column", "source": "opcua"},
            "clock": {"sample_time": 0.1},
            "opcua": plc.table() | {"nodes": nodes},
            "safety": {"manual_timeout": 600, "watchdog_samples": 200},
            "server": {"security": "plant"},
        }
        with served(root, scenario) as server:
            found = {"endpoint": server.endpoint, "run": root / "run", "plc": plc, "users": users}
            yield SimpleNamespace(**found, **folders)


@pytest.fixture
async def lab(site):
    """The site with its users restored, a relay to it, and a way to log in."""
    write_users(site.plant.users, site.users)
    for folder in (site.laptop, site.office):
        site.plant.trust(folder.require())

    async def new_client(user="shift", folder=site.laptop, endpoint=site.endpoint):
        client = Client(endpoint, timeout=TIMEOUT, watchdog_intervall=600)
        await secure(client, Credentials(folder.path, user, PASSWORD))
        stack.push_async_callback(leave, client)
        return client

    async def log_in(*arguments, **options):
        client = await new_client(*arguments, **options)
        await client.connect()
        return StandardClient(client, 2)

    async def heat(*arguments, **options):
        plant = await log_in(*arguments, **options)
        await plant.until("Status.State", "running")
        assert await plant.write((DUTY, 400.0)) == ["Good"]
        await heater_reaches(400)
        return plant

    async def heater_reaches(power):
        async with asyncio.timeout(TIMEOUT):
            while site.plc["Heater"] != power:
                await asyncio.sleep(0.01)

    async with AsyncExitStack() as stack:
        relay = await stack.enter_async_context(relay_to(site.endpoint))
        helpers = {each.__name__: each for each in (new_client, log_in, heat, heater_reaches)}
        yield SimpleNamespace(**vars(site), **helpers, relay=relay)
    await heater_reaches(0)


async def leave(client):
    client.disconnect_socket()
    with suppress(OSError, ua.UaError):
        await client.disconnect()


async def resume(lab, old, user="shift", **options):
    """Show an earlier client's token and nonce on a new connection."""
    client = await lab.new_client(user, **options)
    await client.connect_sessionless()
    client.uaclient.protocol.authentication_token = old.token
    client._server_nonce, client._policy_ids = old.nonce, old.policies
    old.nonce = (await client.activate_session(user, PASSWORD)).ServerNonce
    return StandardClient(client, 2)


def secrets_of(plant):
    client = plant.client
    token = client.uaclient.protocol.authentication_token
    return SimpleNamespace(token=token, nonce=client._server_nonce, policies=client._policy_ids)


async def test_a_session_is_resumed_with_its_heater_by_its_own_certificate_and_user_only(lab):
    old = secrets_of(await lab.heat(endpoint=lab.relay.endpoint))
    lab.relay.silence()
    lab.plc.writes.clear()
    with pytest.raises(errors.BadSessionIdInvalid):
        await resume(lab, old, folder=lab.office)
    with pytest.raises(errors.BadIdentityChangeNotSupported):
        await resume(lab, old, "guest")
    with pytest.raises(errors.BadApplicationSignatureInvalid):
        await resume(lab, SimpleNamespace(**vars(old) | {"nonce": bytes(32)}))
    back = await resume(lab, old)
    assert await back.write((DUTY, 100.0)) == ["Good"]
    await lab.heater_reaches(100)
    assert 0 not in lab.plc.written("Heater")
    wait_for_message(lab.run, "resumed its session, whose link from .* was lost")


async def test_a_new_session_takes_over_only_from_its_own_silent_one(lab):
    first = await lab.heat(endpoint=lab.relay.endpoint)
    started_twice = await lab.log_in()
    await first.read(DUTY)
    lab.relay.silence()
    lab.plc.writes.clear()
    others = [started_twice, await lab.log_in("guest"), await lab.log_in(folder=lab.office)]
    renamed = await lab.new_client()
    renamed.description = "another program"
    await renamed.connect()
    back = await lab.log_in()
    time = await back.read("Clock.Time")
    await back.until("Clock.Time", lambda now: now > time + limits.MIN_SILENCE_SECONDS + 0.2)
    for other in (*others, StandardClient(renamed, 2)):
        assert await other.write((DUTY, 1.0)) == ["BadUserAccessDenied"]
    assert await back.write((DUTY, 100.0)) == ["Good"]
    await lab.heater_reaches(100)
    assert set(lab.plc.written("Heater")) <= {400, 100}


class Changes(asyncio.Queue):
    def datachange_notification(self, node, value, data):
        self.put_nowait(value)


async def test_a_closed_socket_sends_the_heater_safe_but_loses_no_subscribed_value(lab):
    client = await lab.new_client(endpoint=lab.relay.endpoint)
    await client.connect(auto_reconnect=True)
    plant, changes = StandardClient(client, 2), Changes()
    subscription = await client.create_subscription(20, changes)
    await subscription.subscribe_data_change(plant.node(DUTY), queuesize=10, sampling_interval=0)
    identity = subscription.subscription_id
    await plant.until("Status.State", "running")
    await plant.write((DUTY, 400.0))
    async with asyncio.timeout(TIMEOUT):
        assert [await changes.get() for _ in range(2)] == [0, 400]
        lab.relay.cut()
        assert await changes.get() == 0
    assert await plant.write((DUTY, 100.0)) == ["Good"]
    assert subscription.subscription_id == identity
    await client.disconnect()


async def test_only_the_newest_sessions_wait_for_their_clients(lab):
    vanished = []
    for _ in range(limits.MAX_DETACHED_SESSIONS + 1):
        plant = await lab.log_in()
        await plant.client.create_subscription(1000, Changes())
        vanished.append(secrets_of(plant))
        await leave(plant.client)
    with pytest.raises(errors.BadSessionIdInvalid):
        await resume(lab, vanished[0])
    assert await (await resume(lab, vanished[-1])).read("Status.State") == "running"


@pytest.mark.parametrize("change", ["user", "password", "role", "certificate"])
async def test_withdrawn_access_ends_the_session_and_its_lease(lab, change):
    bystander, plant = await lab.log_in("guest", lab.office), await lab.heat()
    await plant.client.create_subscription(1000, Changes())
    old, shift = secrets_of(plant), lab.users["shift"]
    before = count_events(lab.run, "access_withdrawn")
    users = {"guest": lab.users["guest"]}
    if change == "certificate":
        lab.plant.distrust("laptop")
    elif change == "password":
        users["shift"] = shift._replace(password_hash=hash_password("another password"))
    elif change == "role":
        users["shift"] = shift._replace(role=UserRole.VIEWER)
    if change != "certificate":
        write_users(lab.plant.users, users)
    await lab.heater_reaches(0)
    with pytest.raises((OSError, ua.UaError)):
        await plant.read(DUTY)
    assert await bystander.write((DUTY, 50.0)) == ["Good"]
    with pytest.raises((errors.BadSessionIdInvalid, errors.BadSecurityChecksFailed)):
        await resume(lab, old)
    assert count_events(lab.run, "access_withdrawn") == before + 1


async def test_a_damaged_users_file_logs_nobody_out_and_hides_no_removed_certificate(lab):
    plant, other = await lab.heat(), await lab.log_in("guest", lab.office)
    lab.plant.users.write_text("format = ")
    lab.plant.distrust("office")
    with pytest.raises((OSError, ua.UaError)):
        await other.until("Status.State", "never")
    assert await plant.write((DUTY, 100.0)) == ["Good"]


async def test_a_foreign_application_uri_is_recorded_and_admitted(lab):
    assert count_events(lab.run, "uri_mismatch") == 0
    client = await lab.new_client()
    client.application_uri = "urn:somebody:else"
    await client.connect()
    assert await StandardClient(client, 2).read("Status.Source") == "opcua"
    entry = wait_for_message(lab.run, "'urn:somebody:else', but its certificate 'laptop'")
    assert entry["kind"] == "uri_mismatch"
