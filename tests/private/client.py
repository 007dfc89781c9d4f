"""Reads a private wall, from docs/transport.md and docs/protocol.md alone.

Usage: client.py KEY_FILE HOST PORT. It prints one line for each entry: its id and its data, both in
hexadecimal. It shares no code with the node, and so checks that those pages are the whole truth.
"""

import hashlib
import hmac
import os
import socket
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from cryptography.exceptions import InvalidTag
from noise.connection import NoiseConnection

DATA, HELLO, COOKIE, INITIATION, RESPONSE = 0xE0, 0xE2, 0xE3, 0xE4, 0xE5
CHECKED_DATA, RESET = 0xE6, 0xE7
NETWORK_HASH, NETWORK_STATE_REQUEST, NODE_HASH, NODE_STATE_REQUEST, NODE_STATE = 4, 5, 6, 7, 8
TRIES = 30


def derive(key: bytes, text: bytes) -> bytes:
    return hmac.digest(key, text, "sha256")


def first_key(path: Path) -> bytes:
    lines = (line.partition("#")[0].strip() for line in path.read_text().splitlines())
    return bytes.fromhex(next(line for line in lines if line))


class Session:
    """The initiator's end of the keyed transport."""

    def __init__(self, key: bytes, udp: socket.socket) -> None:
        self.udp = udp
        self.mac_key = derive(key, b"dazibao mac")
        self.nonce = os.urandom(24)
        self.counter = 0
        self.seen: set[int] = set()

        cookie, body = self.exchange(HELLO, bytes(24), bytes(48), COOKIE)
        if not body[0] & 1:
            sys.exit("the node promises no Resets")
        self.noise = NoiseConnection.from_name(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256")
        self.noise.set_as_initiator()
        self.noise.set_psks(psk=derive(key, b"dazibao psk"))
        self.noise.set_prologue(b"dazibao transport 1" + self.nonce + cookie)
        self.noise.start_handshake()
        _, body = self.exchange(INITIATION, cookie, bytes(self.noise.write_message()), RESPONSE)
        self.noise.read_message(body)

    def datagrams(self, seconds: float) -> Iterator[bytes]:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self.udp.settimeout(left)
            try:
                yield self.udp.recv(2048)
            except TimeoutError:
                return

    def exchange(self, kind: int, cookie: bytes, body: bytes, answer: int) -> tuple[bytes, bytes]:
        """Repeats a handshake message until it is answered. Returns the answer's cookie and body."""
        message = bytes([kind]) + self.nonce + cookie + body
        for _ in range(TRIES):
            self.udp.send(message + derive(self.mac_key, message)[:16])
            for reply in self.datagrams(1):
                is_genuine = hmac.compare_digest(derive(self.mac_key, reply[:97])[:16], reply[97:])
                if is_genuine and reply[:25] == bytes([answer]) + self.nonce:
                    return reply[25:49], reply[49:97]
        sys.exit("the handshake got no answer")

    def seal(self, packet: bytes) -> bytes:
        """Returns Checked Data."""
        cipher = self.noise.noise_protocol.cipher_state_encrypt
        cipher.set_nonce(self.counter)
        kind = bytes([CHECKED_DATA])
        rest: bytes = self.counter.to_bytes(4, "big") + cipher.encrypt_with_ad(kind, packet)
        self.counter += 1
        return kind + derive(self.mac_key, kind + rest)[:4] + rest

    def send(self, packet: bytes) -> None:
        self.udp.send(self.seal(packet))

    def expect_reset(self) -> None:
        """Moves to another port, at which the node has no session."""
        with socket.socket(self.udp.family, self.udp.type) as moved:
            moved.settimeout(TRIES)
            reset = bytes([RESET]) + self.counter.to_bytes(8, "big")
            moved.sendto(self.seal(b""), self.udp.getpeername())
            if moved.recv(2048) != reset + derive(self.mac_key, reset)[:16]:
                sys.exit("that is not the Reset")

    def packets(self, seconds: float) -> Iterator[bytes]:
        cipher = self.noise.noise_protocol.cipher_state_decrypt
        for datagram in self.datagrams(seconds):
            kind = datagram[:1]
            is_checked = kind == bytes([CHECKED_DATA])
            if is_checked and datagram[1:5] != derive(self.mac_key, kind + datagram[5:])[:4]:
                continue
            counter = int.from_bytes(datagram[5 if is_checked else 1 : 9], "big")
            if not (is_checked or kind == bytes([DATA])) or counter in self.seen:
                continue
            cipher.set_nonce(counter)
            try:
                packet = cipher.decrypt_with_ad(kind if is_checked else None, datagram[9:])
            except InvalidTag:
                continue
            self.seen.add(counter)
            if packet:
                yield packet


def pack(tlvs: list[tuple[int, bytes]]) -> bytes:
    body = b"".join(bytes([kind, len(value)]) + value for kind, value in tlvs)
    return bytes([95, 1]) + len(body).to_bytes(2, "big") + body


def unpack(packet: bytes) -> Iterator[tuple[int, bytes]]:
    body = packet[4 : 4 + int.from_bytes(packet[2:4], "big")]
    while body:
        size = 1 if body[0] == 0 else 2 + body[1]
        yield body[0], body[2:size]
        body = body[size:]


def read_wall(session: Session) -> dict[bytes, bytes]:
    """Asks for the list and its entries, until they add up to the node's Network Hash."""
    states: dict[bytes, bytes] = {}
    network_hash = None
    for _ in range(TRIES):
        # A Network Hash that differs from the node's has it tell us its own.
        session.send(pack([(NETWORK_HASH, bytes(16)), (NETWORK_STATE_REQUEST, b"")]))
        for packet in session.packets(0.5):
            wanted = []
            for kind, value in unpack(packet):
                if kind == NETWORK_HASH:
                    network_hash = value[:16]
                elif kind == NODE_HASH and value[:8] not in states:
                    wanted.append((NODE_STATE_REQUEST, value[:8]))
                elif kind == NODE_STATE:
                    states[value[:8]] = value
            if wanted:
                session.send(pack(wanted))
        hashes = b"".join(state[10:26] for _, state in sorted(states.items()))
        if network_hash == hashlib.sha256(hashes).digest()[:16]:
            return {author: state[26:] for author, state in states.items()}
    sys.exit("the wall did not add up to its hash")


def main() -> None:
    key_file, host, port = sys.argv[1:]
    family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as udp:
        udp.connect(address)
        session = Session(first_key(Path(key_file)), udp)
        wall = read_wall(session)
        session.expect_reset()
    for author, data in sorted(wall.items()):
        print(author.hex(), data.hex())


if __name__ == "__main__":
    main()
