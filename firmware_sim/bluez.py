"""A stand-in for BlueZ on a private bus, so that bleak's real Linux backend talks to simulated devices.

It keeps BlueZ's awkward habits: InProgress for a second scan or a parallel connect, links that outlive
the program that made them, silence from a device that is connected, and reads that echo as notifications.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from dbus_fast import DBusError, Message, MessageType, Variant
from dbus_fast.aio import MessageBus

from firmware_sim.ble_peripheral import Peripheral
from firmware_sim.devices.firmware import Packet

Properties = dict[str, Variant]

_ADAPTER_PATH = "/org/bluez/hci0"
_ADAPTER, _DEVICE = "org.bluez.Adapter1", "org.bluez.Device1"
_SERVICE, _CHARACTERISTIC = "org.bluez.GattService1", "org.bluez.GattCharacteristic1"
_BUS = "org.freedesktop.DBus"
_CONNECTION_INTERVAL_S = 0.045
_ADVERTISE_EVERY_TICKS = 4
_CONNECT_S = 0.05


class SimulatedBluez:
    def __init__(
        self, peripherals: Iterable[Peripheral], *, speed: float = 1.0, has_adapter: bool = True
    ) -> None:
        self.peripherals = {f"{_ADAPTER_PATH}/dev_{p.address.replace(':', '_')}": p for p in peripherals}
        self.denies_access = False
        self.drops_link_at: str | None = None  # once, at the next call of this method of a characteristic
        self.calls: Counter[str] = Counter()  # by method
        self.errors: Counter[str] = Counter()  # by name
        self.scanners: set[str] = set()
        self._speed = speed
        self._objects: dict[str, tuple[str, Properties]] = {}
        self._characteristics: dict[tuple[Peripheral, str], str] = {}
        self._connecting: str | None = None
        self._bus: MessageBus | None = None
        if has_adapter:
            adapter = {"Address": Variant("s", "C0:FF:EE:00:00:00"), "Roles": Variant("as", ["central"])}
            self._objects[_ADAPTER_PATH] = (_ADAPTER, adapter | {"Powered": Variant("b", True)})

    async def start(self, bus_address: str) -> None:
        """Take BlueZ's name on a bus from `private_bus`."""
        self._bus = bus = await MessageBus(bus_address=bus_address).connect()
        bus.add_message_handler(self._handle)
        rule = "type='signal',member='NameOwnerChanged'"
        await bus.call(Message(_BUS, "/org/freedesktop/DBus", _BUS, "AddMatch", signature="s", body=[rule]))
        await bus.request_name("org.bluez")
        for path, (interface, properties) in list(self._objects.items()):
            self._add(path, interface, properties)

    async def run(self) -> None:
        """Play until cancelled or until every signal is over, then leave the bus without a word."""
        assert self._bus, "start() comes first"
        loop = asyncio.get_running_loop()
        began_s, ticks = loop.time(), 0
        try:
            while not self.peripherals or not all(p.firmware.is_over for p in self.peripherals.values()):
                ticks += 1
                for path, peripheral in self.peripherals.items():
                    if peripheral.is_connected and not peripheral.in_range:
                        self._disconnect(path)
                    self._notify(peripheral, peripheral.advance((loop.time() - began_s) * self._speed))
                    if self.scanners and ticks % _ADVERTISE_EVERY_TICKS == 0:
                        self._advertise(path, rssi=-60 - ticks % 7)
                await asyncio.sleep(_CONNECTION_INTERVAL_S)
        finally:
            bus, self._bus = self._bus, None
            bus.disconnect()
            with contextlib.suppress(OSError, EOFError):
                await bus.wait_for_disconnect()  # type: ignore[no-untyped-call]

    def power(self, on: bool) -> None:
        self._change(_ADAPTER_PATH, Powered=Variant("b", on))
        if not on:
            self.scanners.clear()
            for path in self.peripherals:
                self._disconnect(path)

    def _handle(self, message: Message) -> Message | bool | None:
        if message.member == "NameOwnerChanged" and not message.body[2]:
            self.scanners.discard(message.body[0])
            for peripheral in self.peripherals.values():
                peripheral.subscribers = {
                    c: s for c, s in peripheral.subscribers.items() if s != message.body[0]
                }
        if message.message_type != MessageType.METHOD_CALL:
            return None
        self.calls[str(message.member)] += 1
        try:
            return self._answer(message, str(message.path))
        except DBusError as error:
            self.errors[error.type.rpartition(".")[2]] += 1
            return Message.new_error(message, error.type, error.text)

    def _answer(self, call: Message, path: str) -> Message | bool | None:
        if self.denies_access:
            raise DBusError(f"{_BUS}.Error.AccessDenied", "Rejected send message")
        if call.member == "GetManagedObjects":
            tree = {path: {interface: values} for path, (interface, values) in self._objects.items()}
            return Message.new_method_return(call, "a{oa{sa{sv}}}", [tree])
        if path not in self._objects:
            raise DBusError(f"{_BUS}.Error.UnknownObject", f"No object at {path}")
        if not self._objects[_ADAPTER_PATH][1]["Powered"].value:
            raise DBusError("org.bluez.Error.NotReady", "Resource Not Ready")
        if call.interface == _CHARACTERISTIC:
            return self._answer_characteristic(call, path)
        match call.member:
            case "StartDiscovery":
                if call.sender in self.scanners:
                    raise DBusError("org.bluez.Error.InProgress", "Operation already in progress")
                self.scanners.add(str(call.sender))
            case "StopDiscovery":
                if call.sender not in self.scanners:
                    raise DBusError("org.bluez.Error.Failed", "No discovery started")
                self.scanners.remove(str(call.sender))
            case "Connect" | "Pair":
                if self._connecting:
                    raise DBusError("org.bluez.Error.InProgress", "In Progress")
                self._connecting = path
                asyncio.get_running_loop().call_later(_CONNECT_S, self._finish_connecting, call, path)
                return True
            case "Disconnect":
                self._connecting = None if self._connecting == path else self._connecting
                self._disconnect(path)
            case "SetDiscoveryFilter" | "Set":
                pass
            case _:
                return None
        return Message.new_method_return(call)

    def _answer_characteristic(self, call: Message, path: str) -> Message:
        device_path = path.rsplit("/", 2)[0]
        if call.member == self.drops_link_at:
            self.drops_link_at = None
            self._disconnect(device_path)
            raise DBusError("org.bluez.Error.Failed", "Not connected")
        peripheral = self.peripherals[device_path]
        uuid, flags = (self._objects[path][1][name].value for name in ("UUID", "Flags"))
        needs = {"ReadValue": {"read"}, "WriteValue": {"write"}}.get(str(call.member), {"notify", "indicate"})
        if not needs & set(flags):
            raise DBusError("org.bluez.Error.NotSupported", "Operation is not supported")
        if call.member == "ReadValue":
            value = peripheral.read(uuid)
            self._change(path, Value=Variant("ay", value))
            return Message.new_method_return(call, "ay", [value])
        if peripheral.wants_pairing and not peripheral.is_paired:
            raise DBusError("org.bluez.Error.Failed", "Operation failed with ATT error: 0x05")
        if call.member == "WriteValue":
            self._notify(peripheral, peripheral.write(bytes(call.body[0])))
        elif call.member == "StartNotify":
            peripheral.subscribers[uuid] = str(call.sender)
        else:
            peripheral.subscribers.pop(uuid, None)
        return Message.new_method_return(call)

    def _advertise(self, path: str, rssi: int) -> None:
        peripheral = self.peripherals[path]
        if peripheral.is_connected or not peripheral.in_range:
            return
        if path in self._objects:
            self._change(path, RSSI=Variant("n", rssi))
            return
        texts = {"Address": peripheral.address, "Name": peripheral.name, "Alias": peripheral.name}
        properties = {name: Variant("s", text) for name, text in texts.items()}
        properties |= {name: Variant("b", False) for name in ("Connected", "ServicesResolved", "Paired")}
        properties["Adapter"], properties["RSSI"] = Variant("o", _ADAPTER_PATH), Variant("n", rssi)
        self._add(path, _DEVICE, properties | {"UUIDs": Variant("as", list(peripheral.firmware.advertised))})

    def _finish_connecting(self, call: Message, path: str) -> None:
        peripheral = self.peripherals[path]
        was_cancelled = self._connecting != path
        self._connecting = self._connecting if was_cancelled else None
        if was_cancelled or peripheral.refuses_connections or not peripheral.in_range:
            self._send(Message.new_error(call, "org.bluez.Error.Failed", "Software caused connection abort"))
            return
        peripheral.connect()
        peripheral.is_paired |= call.member == "Pair"
        self._change(path, Connected=Variant("b", True), Paired=Variant("b", peripheral.is_paired))
        self._send(Message.new_method_return(call))
        for gatt_path, interface, properties in self._gatt_objects(path, peripheral):
            self._add(gatt_path, interface, properties)
        self._change(
            path, UUIDs=Variant("as", list(peripheral.services)), ServicesResolved=Variant("b", True)
        )

    def _gatt_objects(self, path: str, peripheral: Peripheral) -> Iterator[tuple[str, str, Properties]]:
        # bleak takes these paths apart by their length.
        for number, (uuid, characteristics) in enumerate(peripheral.services.items(), 1):
            service_path = f"{path}/service{16 * number:04x}"
            service = {
                "UUID": Variant("s", uuid),
                "Device": Variant("o", path),
                "Primary": Variant("b", True),
            }
            yield service_path, _SERVICE, service
            for handle, (uuid, flags) in enumerate(characteristics.items(), 16 * number + 1):
                self._characteristics[peripheral, uuid] = f"{service_path}/char{handle:04x}"
                characteristic = {
                    "UUID": Variant("s", uuid),
                    "Service": Variant("o", service_path),
                    "Flags": Variant("as", list(flags)),
                    "MTU": Variant("q", peripheral.mtu),
                    "Value": Variant("ay", b""),
                }
                yield self._characteristics[peripheral, uuid], _CHARACTERISTIC, characteristic

    def _disconnect(self, path: str) -> None:
        if self.peripherals[path].is_connected:
            self.peripherals[path].disconnect()
            self._change(path, ServicesResolved=Variant("b", False), Connected=Variant("b", False))
            for child in [child for child in reversed(self._objects) if child.startswith(f"{path}/")]:
                interface, _ = self._objects.pop(child)
                self._signal("/", "ObjectManager", "InterfacesRemoved", "oas", child, [interface])

    def _notify(self, peripheral: Peripheral, packets: list[Packet]) -> None:
        for packet in packets:
            self._change(
                self._characteristics[peripheral, packet.characteristic], Value=Variant("ay", packet.data)
            )

    def _add(self, path: str, interface: str, properties: Properties) -> None:
        self._objects[path] = (interface, properties)
        self._signal("/", "ObjectManager", "InterfacesAdded", "oa{sa{sv}}", path, {interface: properties})

    def _change(self, path: str, **changed: Variant) -> None:
        interface, properties = self._objects[path]
        properties.update(changed)
        self._signal(path, "Properties", "PropertiesChanged", "sa{sv}as", interface, changed, [])

    def _signal(self, path: str, interface: str, member: str, signature: str, *body: Any) -> None:
        self._send(Message.new_signal(path, f"{_BUS}.{interface}", member, signature, list(body)))

    def _send(self, message: Message) -> None:
        if self._bus and self._bus.connected:
            self._bus.send(message)
